"""Boundary conditions, and the facets that each one holds on."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from keras_varmion.arrays import Array
from keras_varmion.errors import ProblemError, unknown
from keras_varmion.fem.mesh import Mesh
from keras_varmion.fem.quadrature import Quadrature
from keras_varmion.problems.values import Value


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """u = value. A random value is the input "g" unless it has a name."""

    value: Value

    def symbols(self) -> dict[str, Value]:
        return {"g": self.value}


@dataclass(frozen=True, eq=False)
class Flux:
    """θ ∂u/∂n = value: a positive flux heats the body. A random value is the input "eta"."""

    value: Value

    def symbols(self) -> dict[str, Value]:
        return {"eta": self.value}


@dataclass(frozen=True, eq=False)
class Convection:
    """θ ∂u/∂n = h (ambient - u)."""

    h: Value
    ambient: Value = 0.0

    def symbols(self) -> dict[str, Value]:
        return {"h": self.h, "ambient": self.ambient}


Condition = Dirichlet | Flux | Convection
CONDITIONS: dict[str, type[Condition]] = {
    "dirichlet": Dirichlet,
    "flux": Flux,
    "convection": Convection,
}
Conditions = Mapping[Any, Condition]  # a key is a boundary's name, or a tuple of names


@dataclass(frozen=True, eq=False)
class Side:
    """A condition on its facets."""

    names: tuple[str, ...]
    condition: Condition
    facets: Array  # numbers in mesh.facets
    quadrature: Quadrature

    @property
    def name(self) -> str:
        return "_".join(self.names)

    def key(self, symbol: str) -> str:
        """Where a problem keeps this side's value of `symbol`."""
        return f"{symbol} on {self.names}"


def sides(mesh: Mesh, boundary: Conditions) -> list[Side]:
    """Place each condition. A boundary that lies within another takes its facets from it."""
    if not isinstance(boundary, Mapping):
        raise ProblemError(f"Expected boundary as {{name: condition}}; got {boundary!r}.")
    facets = {}
    for key, condition in boundary.items():
        if not isinstance(condition, Condition):
            raise ProblemError(
                f"Expected Dirichlet, Flux or Convection on the boundary {key!r}; "
                f"got {condition!r}."
            )
        for name in _names(key):
            if name not in mesh.boundaries:
                raise ProblemError(unknown("boundary", name, mesh.boundaries))
        listed = np.concatenate([mesh.boundaries[name] for name in _names(key)])
        facets[key] = np.unique(mesh.facets.find(listed))
    kept = dict(facets)
    for outer, inner in permutations(facets, 2):
        shared = np.isin(facets[inner], facets[outer]).sum()
        if shared == len(facets[inner]) < len(facets[outer]):
            kept[outer] = np.setdiff1d(kept[outer], facets[inner])
        elif shared and not shared == len(facets[outer]) < len(facets[inner]):
            raise ProblemError(
                f"The boundaries {outer!r} and {inner!r} share {shared} facets, and neither lies "
                "inside the other. Give each facet one condition."
            )
    return [
        Side(_names(key), boundary[key], own, Quadrature.over_facets(mesh, own))
        for key, own in kept.items()
        if len(own)
    ]


def _names(key: Any) -> tuple[str, ...]:
    return key if isinstance(key, tuple) and key else (key,)
