"""A model for any data set: sensors, sizes and scaling come from the data."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_varmion.data.dataset import Dataset
from keras_varmion.errors import ModelError, unknown, whole_number
from keras_varmion.models import published, trunks
from keras_varmion.models.interface import Interface
from keras_varmion.models.operator import OperatorModel
from keras_varmion.models.sensors import place
from keras_varmion.models.signals import Signals

_SENSORS = 144
_STATISTICS = 2000  # samples that the scaling is taken from
TRUNKS = {"rbf": trunks.rbf, "mlp": trunks.mlp}


@dataclass(frozen=True)
class Learned:
    """An architecture that is a branch from a random start, beside any trunk."""

    branch: Callable[..., Any]
    latent: int

    @property
    def options(self) -> list[str]:
        return ["trunk", *list(inspect.signature(self.branch).parameters)[2:]]

    def __call__(
        self, data: Dataset, latent: int | None, sensors: Any, trunk: str = "rbf", **options: Any
    ) -> OperatorModel:
        if trunk not in TRUNKS:
            raise ModelError(unknown("trunk", trunk, TRUNKS))
        layout, latent = data.layout, latent or self.latent
        sensors = place(layout, sensors, _SENSORS)
        signals = Signals(layout, sensors, data[:_STATISTICS].sense(sensors))
        scale, offset = _output_scaling(data[:_STATISTICS], signals.constant)
        coefficients = self.branch(signals, latent, **options)
        if layout.components:
            coefficients = published.LinearBranch(latent * layout.components[0])(coefficients)
        interface = Interface(self.branch.__name__, layout, sensors, scale, offset)
        return OperatorModel(signals.branch(coefficients), TRUNKS[trunk](layout, latent), interface)


ARCHITECTURES: dict[str, Any] = {
    "varmion": Learned(published.varmion, 72),
    "varmion_nonlinear": Learned(published.varmion_nonlinear, 100),
    "varmion_c": Learned(published.varmion_c, 100),
    "deeponet": Learned(published.deeponet, 72),
    "mionet": Learned(published.mionet, 72),
}


def build(
    architecture: str,
    data: Dataset,
    *,
    latent: int | None = None,
    sensors: Any = None,
    seed: int = 0,
    **options: Any,
) -> OperatorModel:
    """A model for `data`, ready to train.

    Args:
        architecture: one of `ARCHITECTURES`.
        latent: p, the number of basis functions.
        sensors: about how many for each field, or `{name: count or (k, d) points}`.
        seed: for the first weights. It seeds Keras, and so NumPy's and Python's global generators.
        options: the architecture's own, such as `trunk`, `hidden` or `tolerance`.
    """
    builder = builder_for(architecture, options)
    if not isinstance(data, Dataset) or not len(data):
        raise ModelError(
            f"Expected a Dataset with samples to build the model for; got {data!r:.80}."
        )
    if latent is not None:
        latent = whole_number("latent", latent, 1, ModelError)
    keras.utils.set_random_seed(whole_number("The seed", seed, 0, ModelError))
    model: OperatorModel = builder(data, latent, sensors, **options)
    model.name = architecture
    return model


def builder_for(architecture: str, options: Iterable[str]) -> Any:
    """The architecture of that name, if it has these options."""
    if architecture not in ARCHITECTURES:
        raise ModelError(unknown("architecture", architecture, ARCHITECTURES))
    known = ["latent", "sensors", *ARCHITECTURES[architecture].options]
    for name in options:
        if name not in known:
            raise ModelError(unknown(f"option of {architecture}", name, known))
    return ARCHITECTURES[architecture]


def _output_scaling(data: Dataset, shifted: bool) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Each component's size, about the baseline if the model may have a constant in it."""
    offset = np.array(data.layout.baseline) * shifted
    count = len(offset)
    squares = sum(
        ((np.asarray(part.solutions).reshape(-1, count) - offset) ** 2).mean(axis=0) * len(part)
        for part in data.chunks()
    )
    size = np.sqrt(squares / len(data))
    return tuple(np.where(size > 0, size, 1.0).tolist()), tuple(offset.tolist())
