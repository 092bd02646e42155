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
from keras_varmion.errors import DataError, FileError, ModelError
from keras_varmion.fem.mesh import Mesh
from keras_varmion.layers import InnerProduct, PODTrunk
from keras_varmion.layers.base import Tensor, register
from keras_varmion.models.devices import SplittingModel
from keras_varmion.models.interface import Interface
from keras_varmion.models.placement import located, stencils, unit_box
from keras_varmion.models.prediction import Predictor, finite

VERSION = 1


@register
class OperatorModel(SplittingModel):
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
        between = self._tabulated and not self._at_nodes
        self._predictor = Predictor(self, (self._indices, self._shares) if between else None)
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
            return finite(super().predict(x, batch_size, verbose, **kwargs))
        inputs = self.interface.checked(x)
        if "points" in x:
            inputs["points"] = self._own_points(x["points"], len(next(iter(inputs.values()))))
        return self._predictor(inputs, batch_size)

    def query(self, /, **readings: Any) -> Array:
        """One sample's solution (L,). Each input is its k readings, or one number for all."""
        self.interface.check_names(readings)
        arrays = {name: numeric(values, name, np.float32) for name, values in readings.items()}
        batch = {
            n: np.full((1, len(self.sensors[n])), v) if v.ndim == 0 else v[None]
            for n, v in arrays.items()
        }
        return np.asarray(self._predictor(self.interface.checked(batch))[0])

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
