"""What every equation shares: values, inputs, boundary conditions, samples and storage."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy.sparse.csgraph import connected_components

from keras_varmion.arrays import Array, numeric
from keras_varmion.errors import ProblemError, SolveError, unknown, whole_number
from keras_varmion.fem.assembly import Pattern
from keras_varmion.fem.mesh import Mesh
from keras_varmion.fem.quadrature import Quadrature, Sites
from keras_varmion.files import PathLike, require_memory
from keras_varmion.problems.binding import Binding, restored
from keras_varmion.problems.boundary import (
    CONDITIONS,
    Conditions,
    Convection,
    Dirichlet,
    Side,
    sides,
)
from keras_varmion.problems.inputs import Input
from keras_varmion.problems.values import Coefficient, PerCell, Sample, Slot, Value

if TYPE_CHECKING:
    from keras_varmion.data.dataset import Dataset

Solver = Callable[[Sample], Array]
EQUATIONS: dict[str, type["Problem"]] = {}
# Measured peak memory for each pair of shape functions at each quadrature point, by linearity.
_BYTES_PER_PRODUCT = {True: 33, False: 60}


class Problem(ABC):
    """An equation on a mesh. A subclass names its `equation`, its slots and its solver.

    Attributes:
        inputs: the random values by name. They are the surrogate's inputs.
        coefficients: each value at the sites where the equation needs it.
    """

    equation: ClassVar[str]
    linear: ClassVar[bool]

    def __init_subclass__(cls) -> None:
        EQUATIONS.setdefault(cls.equation, cls)

    def __init__(
        self, mesh: Mesh, values: Mapping[str, Value], boundary: Conditions | None, name: str | None
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise ProblemError(
                f"Expected a Mesh, such as Mesh.read(path); got {type(mesh).__name__}."
            )
        products = sum(
            len(b.index) * len(b.kind.rule[1]) * b.nodes.shape[1] ** 2 for b in mesh.blocks
        )
        require_memory(
            _BYTES_PER_PRODUCT[self.linear] * products,
            f"A problem on {len(mesh.cells):,} cells",
            "Coarsen the mesh.",
        )
        self.mesh, self.name = mesh, name or self.equation
        self.sides = sides(mesh, {} if boundary is None else boundary)
        self.quadrature = Quadrature.over_cells(mesh)
        self.pattern = Pattern(mesh, symmetric=self.linear)
        self._slots = {key: self._slot(key, value) for key, value in values.items()}
        for side in self.sides:
            self._slots |= self._side_slots(side)
        for key, value in values.items():  # a stored function has its own table at each slot
            self._slots[key] = replace(self._slots[key], value=value)
        binding = Binding(mesh, self._slots, {})
        self.inputs, self.coefficients = binding.inputs, binding.coefficients
        self._stored = binding.stored
        self._require_unique_solution()

    def solve(self, /, **values: Value) -> Array:
        """One finite element solve, with a value for each input: u at the nodes, (nodes,)."""
        for name in values:
            if name not in self.inputs:
                raise ProblemError(
                    f"{unknown('input', name, self.inputs)} Only random values are inputs."
                )
        if missing := [name for name in self.inputs if name not in values]:
            raise ProblemError(
                f"solve needs a value for each random input; missing: {', '.join(missing)}."
            )
        # Numbers and nodal values go through the prepared maps; other kinds are bound anew.
        anew = {
            n: v for n, v in values.items() if isinstance(v, Mapping | PerCell | str) or callable(v)
        }
        sample = {n: _checked(self.inputs[n], v) for n, v in values.items() if n not in anew}
        if not anew:
            return self.solve_sample(sample)
        return _finite(self._solver_for(Binding(self.mesh, self._slots, anew).coefficients)(sample))

    def draw(self, index: int = 0, seed: int = 0) -> dict[str, Array]:
        """The inputs of sample `index`, as `generate` draws them."""
        index = whole_number("A sample's index", index, 0, ProblemError)
        seed = whole_number("The seed", seed, 0, ProblemError)
        return {name: source.draw(seed, index) for name, source in self.inputs.items()}

    def solve_sample(self, sample: Sample) -> Array:
        """`solve`, without its checks, for inputs shaped as `draw` gives them."""
        return _finite(self._solver(sample))

    def generate(
        self,
        samples: int,
        seed: int = 0,
        *,
        workers: int | None = None,
        scheduler: str | None = None,
        out: PathLike | None = None,
    ) -> "Dataset":
        """Draw and solve `samples` samples: see `keras_varmion.data.generate`."""
        from keras_varmion.data.generation import generate

        return generate(self, samples, seed, workers=workers, scheduler=scheduler, out=out)

    @cached_property
    def middle(self) -> dict[str, Array]:
        """Every input at the middle of its range."""
        return {name: np.full(source.width, source.middle) for name, source in self.inputs.items()}

    @cached_property
    def baseline(self) -> float:
        """The level that the rise of u is measured from: the lowest Dirichlet or ambient value.

        A random one counts as the middle of its range, or as zero if its range is near zero.
        """
        sample = dict(self.middle)
        for name, source in self.inputs.items():
            low, high = source.random.range
            if min(abs(low), abs(high)) <= high - low:
                sample[name] = np.zeros(source.width)
        keys = [key for key, slot in self._slots.items() if slot.symbol in ("g", "ambient")]
        return float(min((self.coefficients[key](sample).min() for key in keys), default=0.0))

    @property
    def affine(self) -> bool:
        """Whether a model needs a constant load: u is not zero when the random loads are."""
        fixed = (
            self.coefficients[key].constant.any() for key, slot in self._slots.items() if slot.load
        )
        return any(fixed) or self.baseline != 0

    def to_json(self) -> dict[str, Any]:
        """The problem without its mesh. A function of position is stored by its values."""
        kinds = {kind: name for name, kind in CONDITIONS.items()}
        return {
            "equation": self.equation,
            "name": self.name,
            "values": {
                key: self._stored[key] for key, slot in self._slots.items() if not slot.boundary
            },
            "boundary": [
                {
                    "names": list(side.names),
                    "kind": kinds[type(side.condition)],
                    "values": [
                        self._stored[side.key(symbol)] for symbol in side.condition.symbols()
                    ],
                }
                for side in self.sides
            ],
        }

    @staticmethod
    def from_json(stored: Mapping[str, Any], mesh: Mesh) -> "Problem":
        boundary = {
            tuple(side["names"]): CONDITIONS[side["kind"]](*map(restored, side["values"]))
            for side in stored["boundary"]
        }
        values = {key: restored(value) for key, value in stored["values"].items()}
        problem = object.__new__(EQUATIONS[stored["equation"]])
        Problem.__init__(problem, mesh, values, boundary, stored["name"])
        return problem

    def _slot(self, symbol: str, value: Value) -> Slot:
        load = symbol == "f"
        return Slot(
            symbol, value, self.quadrature.sites, load, symbol == "theta", not (load or self.linear)
        )

    def _side_slots(self, side: Side) -> dict[str, Slot]:
        sites = self._sites(side)
        return {
            side.key(symbol): Slot(
                symbol, value, sites, symbol != "h", symbol == "h", boundary=side.name
            )
            for symbol, value in side.condition.symbols().items()
        }

    def _sites(self, side: Side) -> Sites:
        return side.quadrature.sites

    @abstractmethod
    def _solver_for(self, coefficients: Mapping[str, Coefficient]) -> Solver: ...

    @cached_property
    def _solver(self) -> Solver:
        return self._solver_for(self.coefficients)

    def _anchors(self) -> list[tuple[Sites, Array]]:
        """Sites, and which of them tie u to a level."""
        anchors = []
        for side in self.sides:
            sites = side.quadrature.sites
            if isinstance(side.condition, Dirichlet):
                anchors.append((sites, np.ones(len(sites.cells), bool)))
            elif isinstance(side.condition, Convection):
                anchors.append((sites, self.coefficients[side.key("h")](self.middle) > 0))
        return anchors

    def _require_unique_solution(self) -> None:
        graph = self.pattern.matrix(np.ones(len(self.pattern)))
        parts, labels = connected_components(graph, directed=False)
        held = np.zeros(parts, bool)
        for sites, ties in self._anchors():
            held[labels[self.mesh.cells[sites.cells[ties], 0]]] = True
        if not held.all():
            inside = ", ".join(f"{x:.6g}" for x in self.mesh.points[labels == held.argmin()][0])
            where = (
                f"The mesh has {parts} disconnected parts, and the one at ({inside})"
                if parts > 1
                else "It"
            )
            raise ProblemError(
                f"The problem has no unique solution. {where} has no Dirichlet or convection "
                "condition to fix the level of u. Put one on a boundary: "
                f"{', '.join(self.mesh.boundaries)}."
            )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: inputs {list(self.inputs)} on {self.mesh!r}>"


def _checked(source: Input, value: Value) -> Array:
    array = numeric(value, source.name, error=ProblemError)
    if array.shape not in ((), (1,), (source.width,)):
        expected = (
            f"a number or a value per node, of shape ({source.width},)"
            if source.is_field
            else "a number"
        )
        raise ProblemError(f"Expected {source.name} as {expected}; got shape {array.shape}.")
    array = np.broadcast_to(array, source.width)
    acting = array[source.nodes] if source.is_field else array
    good = np.isfinite(acting) & ((acting > 0) | (not source.positive))
    if not good.all():
        where = f" at node {source.nodes[good.argmin()]}" if source.is_field else ""
        raise ProblemError(
            f"{source.name} must be {'positive and ' * source.positive}finite, but it is "
            f"{acting[good.argmin()]:g}{where}."
        )
    return array


def _finite(u: Array) -> Array:
    if not np.isfinite(u).all():
        raise SolveError("The solution is not finite. Check the sizes and units of the values.")
    return u
