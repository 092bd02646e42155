"""The kinds of value that a problem takes, and the form that all of them are brought to."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy import sparse

from keras_varmion.arrays import Array
from keras_varmion.fem.quadrature import Sites

# A number, a formula, a function, a {region: value} table, an array with a value per node,
# PerCell, RandomField or Uniform.
Value = Any
Sample = Mapping[str, Array]
Law = Callable[[Array, Array], Array]  # points (n, d), state (1 + d, n) -> (n,)


@dataclass(frozen=True, eq=False)
class PerCell:
    """A value for each cell, in the order of `mesh.cells`."""

    values: Any


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A function's values at the sites where it is used: how a function is stored without code."""

    values: Array


@dataclass(frozen=True, eq=False)
class Slot:
    """One place in an equation that takes a value."""

    symbol: str
    value: Value
    sites: Sites
    load: bool
    positive: bool = False
    may_use_state: bool = False
    boundary: str = ""

    @property
    def label(self) -> str:
        return f"{self.symbol} on the boundary {self.boundary!r}" if self.boundary else self.symbol


@dataclass(eq=False)
class Coefficient:
    """A value at some sites: a constant, a linear map of each input, and laws of the state."""

    constant: Array
    maps: dict[str, sparse.csr_array] = field(default_factory=dict)
    laws: list[tuple[Array | slice, Array, Law]] = field(default_factory=list)  # rows, points, law

    def __call__(self, sample: Sample) -> Array:
        total = self.constant
        for name, matrix in self.maps.items():
            total = total + matrix @ sample[name]
        return total

    def at_state(self, values: Array, state: Array) -> Array:
        """`values`, from a call, with the sites that follow a law filled in."""
        if self.laws:
            values = values.copy()
            for rows, points, law in self.laws:
                values[rows] = law(points, state[:, rows])
        return values

    @property
    def is_zero(self) -> bool:
        return not (self.maps or self.laws or self.constant.any())

    def then(self, *matrices: sparse.sparray) -> "Coefficient":
        """This value followed by linear maps, multiplied out once."""
        constant, maps = self.constant, self.maps
        for matrix in matrices:
            constant = matrix @ constant
            maps = {name: (matrix @ inner).tocsr() for name, inner in maps.items()}
        return Coefficient(constant, maps)

    def __add__(self, other: "Coefficient") -> "Coefficient":
        maps = dict(self.maps)
        for name, matrix in other.maps.items():
            maps[name] = maps[name] + matrix if name in maps else matrix
        return Coefficient(self.constant + other.constant, maps)
