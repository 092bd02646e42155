"""The operator model: a branch and a trunk, in physical units."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_varmion import files
from keras_varmion.allocator import keep_freed_memory
from keras_varmion.arrays import Array, numeric, pack, require_finite, unpack
from keras_varmion.data.batches import same_points
from keras_varmion.data.layout import Layout
from keras_varmion.errors import DataError, FileError, ModelError, SolveError
from keras_varmion.fem.mesh import Mesh
from keras_varmion.layers import InnerProduct, PODTrunk
from keras_varmion.layers.base import Tensor, register
from keras_varmion.models.interface import Interface
from keras_varmion.models.placement import located, stencils, unit_box

VERSION = 1
_BATCH = 256
_BATCH_VALUES = 2_000_000  # outputs in a batch: past this, they no longer stay in the cache


@register
class OperatorModel(keras.Model):
    """û(x) = βᵀτ(x), from readings `{name: (B, k)}` to the solution (B, L) at `points`.

    Get one from `zoo`, `models.build` or `load`. Beside the readings, a batch may hold "nodes",
    (n,) numbers of the points to predict at, or "points", (B, L, d) for each sample.

    Attributes:
        branch: a Keras model from the list of readings to β.
        trunk: the layer τ.
        points: (L, d), where the model predicts.
    """

    def __init__(
        self, branch: Any, trunk: Any, interface: Interface, points: Any = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        keep_freed_memory()
        self.branch, self.trunk, self.product = branch, trunk, InnerProduct()
        self.interface, layout = interface, interface.layout
        self.points = layout.points if points is None else located(layout, points)
        self._at_nodes = same_points(layout.points, self.points)
        self._tabulated = isinstance(trunk, PODTrunk)
        if self._tabulated:
            self._indices, self._shares = stencils(layout, None if self._at_nodes else self.points)
        else:
            corner, size = unit_box(layout)
            self._coordinates = ((self.points - corner) / size).astype(np.float32)
            if not trunk.built:
                trunk.build(self._coordinates.shape)
        self.product.built = self.built = True

    @property
    def sensors(self) -> dict[str, Array]:
        """`{name: (k, d)}`. A parameter has one row, at the middle of the domain."""
        return self.interface.sensors

    @property
    def layout(self) -> Layout:
        return self.interface.layout

    @property
    def mesh(self) -> Mesh | None:
        return self.layout.mesh

    @property
    def trainable_count(self) -> int:
        return sum(int(np.prod(weight.shape)) for weight in self.trainable_weights)

    @property
    def latent(self) -> int:
        """p, the number of basis functions, with any mean field and lifts among them."""
        return int(self.trunk.widths[-1] if hasattr(self.trunk, "widths") else self.trunk.units)

    def at(self, points: Any) -> "OperatorModel":
        """The same weights, not a copy of them, predicting at other points (n, d) of the domain."""
        return OperatorModel(self.branch, self.trunk, self.interface, points, name=self.name)

    def call(self, inputs: Mapping[str, Tensor], training: bool | None = None) -> Tensor:
        self.interface.check_names(inputs, ("points", "nodes"))
        for name in self.sensors:
            self.interface.check_shape(name, tuple(inputs[name].shape))
        coefficients = self.branch([inputs[name] for name in self.sensors], training=training)
        basis, components = self._basis(inputs), self.layout.components
        if self._tabulated:  # its modes are in physical units, the mean field among them
            u = self.product([coefficients, basis])
            return (
                ops.reshape(u, (-1, basis.shape[0] // components[0], *components))
                if components
                else u
            )
        if components:
            coefficients = ops.reshape(coefficients, (-1, *components, basis.shape[-1]))
        scale, offset = (
            np.array(x, np.float32) for x in (self.interface.scale, self.interface.offset)
        )
        return ops.add(ops.multiply(self.product([coefficients, basis]), scale), offset)

    def predict(
        self, x: Any, batch_size: int | None = None, verbose: Any = 0, **kwargs: Any
    ) -> Array:
        """(B, L) from `{name: (B, k)}`, checked first. A tf.data pipeline works too."""
        if hasattr(x, "element_spec") or hasattr(x, "__next__"):
            return self._finite(super().predict(x, batch_size, verbose, **kwargs))
        inputs = self.interface.checked(x)
        count = len(next(iter(inputs.values())))
        shape = (len(self.points), *self.layout.components)
        if "points" in x:
            inputs["points"] = self._own_points(x["points"], count)
            shape = (inputs["points"].shape[1], *self.layout.components)
        values = int(np.prod(shape))
        size = batch_size or min(_BATCH, 2 ** max(4, (_BATCH_VALUES // values).bit_length() - 1))
        # Each new batch size is compiled anew, so batches are padded to a few sizes.
        size = min(size, 4 ** (((count - 1).bit_length() + 1) // 2))
        if count * values > 1e7:
            files.require_memory(
                4 * count * values, f"Predicting {count:,} samples", "Predict fewer at once."
            )
        result = np.empty((count, *shape), np.float32)
        for start in range(0, count, size):
            rows = np.minimum(np.arange(start, start + size), count - 1)
            batch = self._run({name: values[rows] for name, values in inputs.items()}, start)
            result[start : start + size] = self._finite(batch[: count - start], start)
        return result

    def query(self, /, **readings: Any) -> Array:
        """One sample's solution (L,). Each input is its k readings, or one number for all."""
        self.interface.check_names(readings)
        arrays = {name: numeric(values, name, np.float32) for name, values in readings.items()}
        batch = {
            n: np.full((1, len(self.sensors[n])), v) if v.ndim == 0 else v[None]
            for n, v in arrays.items()
        }
        return np.asarray(self._finite(self._run(self.interface.checked(batch), 0))[0])

    def save(self, filepath: files.PathLike, overwrite: bool = True, **kwargs: Any) -> None:
        """Write one `.keras` file that holds everything; it is complete or not there."""
        if Path(filepath).suffix != ".keras":
            raise FileError(f"Expected a file name that ends in .keras; got {filepath}.")
        if not overwrite and Path(filepath).exists():
            raise FileError(f"{filepath} exists. Choose another name, or allow overwrite.")
        with files.atomic(filepath) as temporary:
            super().save(temporary, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "name": self.name,
            "branch": keras.saving.serialize_keras_object(self.branch),
            "trunk": keras.saving.serialize_keras_object(self.trunk),
            # As text, so that Keras reads nothing in a user's names as an object to construct.
            "interface": json.dumps(self.interface.to_json()),
            "points": None if self.points is self.layout.points else pack(self.points),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "OperatorModel":
        files.check_version(config["version"], VERSION, "The model")
        branch, trunk = (
            keras.saving.deserialize_keras_object(config[k]) for k in ("branch", "trunk")
        )
        interface = Interface.from_json(json.loads(config["interface"]))
        return cls(
            branch,
            trunk,
            interface,
            config["points"] and unpack(config["points"]),
            name=config["name"],
        )

    def get_build_config(self) -> None:
        """Nothing: the constructor builds the model."""

    def compile_from_config(self, config: dict[str, Any]) -> None:
        # What suited the backend that saved the model can crash this one.
        super().compile_from_config(config | {"jit_compile": "auto"})

    def _basis(self, inputs: Mapping[str, Tensor]) -> Tensor:
        if "points" in inputs:
            self._require_continuous()
            corner, size = unit_box(self.layout)
            return self.trunk(ops.subtract(inputs["points"], corner.astype(np.float32)) / size)

        def chosen(array: Array) -> Tensor:
            tensor = ops.convert_to_tensor(array)
            return ops.take(tensor, inputs["nodes"], axis=0) if "nodes" in inputs else tensor

        if not self._tabulated:
            return self.trunk(chosen(self._coordinates))
        if self._at_nodes and "nodes" not in inputs:
            return ops.convert_to_tensor(self.trunk.table)
        return self.trunk([chosen(self._indices), chosen(self._shares)])

    def _require_continuous(self) -> None:
        if self._tabulated:
            raise ModelError(
                "A POD trunk needs points that all samples share. Use model.at(points), or build "
                'the model with trunk="rbf".'
            )

    def _own_points(self, points: Any, count: int) -> Array:
        self._require_continuous()
        points, dimension = numeric(points, "points", np.float32), self.points.shape[1]
        if points.ndim != 3 or points.shape[::2] != (count, dimension):
            raise DataError(
                f"Expected points of shape ({count}, L, {dimension}); got {points.shape}. For "
                "points that all samples share, use model.at(points)."
            )
        require_finite(points, "points")
        located(self.layout, points.reshape(-1, dimension))
        return np.asarray(points)

    def _run(self, batch: Mapping[str, Array], first: int) -> Array:
        try:
            return np.asarray(self.predict_on_batch(batch))
        except Exception as error:
            if not is_failed_solve(error):
                raise
            count = len(next(iter(batch.values())))
            if count == 1:
                raise _failure(first) from None
        singles = (
            {name: values[i : i + 1] for name, values in batch.items()} for i in range(count)
        )
        return np.concatenate([self._run(single, first + i) for i, single in enumerate(singles)])

    @staticmethod
    def _finite(u: Array, first: int = 0) -> Array:
        # A coefficient that is not finite spoils every value, so a sample of them will do.
        rows = u.reshape(len(u), -1)
        good = np.isfinite(rows[:, :: max(1, rows.shape[1] // 16)]).all(axis=1)
        if not good.all():
            raise _failure(first + int(good.argmin()))
        return u


def is_failed_solve(error: Exception) -> bool:
    """TensorFlow and PyTorch raise their own errors for a failed factorization; JAX gives NaN."""
    return "cholesky" in str(error).lower()


def _failure(sample: int) -> SolveError:
    return SolveError(
        f"The model gives no finite result for sample {sample}: its reduced solve failed, or a "
        "value overflowed. Check that its inputs are like those that the model was trained on."
    )
