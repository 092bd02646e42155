"""Which architecture suits a data set best. docs/choosing.md has the measurements behind it."""

from dataclasses import dataclass, field
from typing import Any

from keras_varmion.data.layout import Layout


@dataclass(frozen=True)
class Choice:
    architecture: str
    reason: str
    options: dict[str, Any] = field(default_factory=dict)


def recommend(layout: Layout) -> Choice:
    """The best architecture that applies to data of this layout (`data.layout`), and why."""
    loads = [name for name, source in layout.inputs.items() if source.load]
    if layout.equation is not None and layout.equation["equation"] == "heat":
        return Choice(
            "galerkin", "the equation is known and linear, so its operator can be projected"
        )
    if layout.equation is not None:
        return Choice("varmion_c_pod", "the equation is nonlinear")
    if not layout.shared_points:
        reason = "each sample has its own points, which takes a trunk of the coordinates"
        return Choice("varmion" if loads else "deeponet", reason)
    if len(loads) == len(layout.inputs):
        return Choice("varmion", "every input is a load, so the map is linear", {"trunk": "pod"})
    return Choice("spd", "there is no equation, and some inputs are coefficients of the operator")
