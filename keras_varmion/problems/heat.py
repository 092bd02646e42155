"""Steady heat conduction: (∇w, θ∇u) + (w, h u) = (w, f) + (w, η) + (w, h ambient)."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from keras_varmion.arrays import Array
from keras_varmion.fem import assembly
from keras_varmion.fem.linear import LinearSolver
from keras_varmion.fem.mesh import Mesh
from keras_varmion.fem.quadrature import Quadrature, Sites
from keras_varmion.problems.boundary import Conditions, Convection, Dirichlet, Flux, Side
from keras_varmion.problems.problem import Problem
from keras_varmion.problems.values import Coefficient, Sample, Value


class Heat(Problem):
    """-∇·(θ∇u) = f, with the conductivity `theta` and the source `f`.

    A boundary left out is insulated. Dirichlet values hold exactly at the nodes; at a node that
    two Dirichlet boundaries share, the later one holds.

    >>> mesh = Mesh.rectangle((5, 3))
    >>> problem = Heat(mesh, theta=2.0, boundary={"left": Dirichlet(1.0), "right": Flux(4.0)})
    >>> problem.solve()[:5].round(12)
    array([1. , 1.5, 2. , 2.5, 3. ])
    """

    equation = "heat"
    linear = True

    def __init__(
        self,
        mesh: Mesh,
        theta: Value = 1.0,
        f: Value = 0.0,
        boundary: Conditions | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(mesh, {"theta": theta, "f": f}, boundary, name)

    @property
    def system(self) -> "HeatSystem":
        """The discrete equations, as maps of the inputs."""
        assert isinstance(self._solver, HeatSystem)
        return self._solver

    def _sites(self, side: Side) -> Sites:
        if isinstance(side.condition, Dirichlet):
            return Sites.at_nodes(self.mesh, side.facets)[1]
        return side.quadrature.sites

    def _solver_for(self, coefficients: Mapping[str, Coefficient]) -> "HeatSystem":
        return HeatSystem(self, coefficients)


class HeatSystem:
    """K u = F on the `free` nodes, and u = g on the others.

    Attributes:
        entries: K's entries, in the order of `pattern`.
        load: F, less the convective part.
        convection: for each convecting side, its quadrature, h and ambient.
        prescribed: g at every node, zero at the free ones.
    """

    def __init__(self, problem: Heat, coefficients: Mapping[str, Coefficient]) -> None:
        mesh, pattern = problem.mesh, problem.pattern
        self.pattern = pattern
        self.entries = coefficients["theta"].then(*assembly.stiffness(problem.quadrature, pattern))
        self.load = coefficients["f"].then(problem.quadrature.load)
        self.convection: list[tuple[Quadrature, Coefficient, Coefficient]] = []
        self.prescribed = Coefficient(np.zeros(pattern.size))
        free = np.ones(pattern.size, bool)
        for side in reversed(problem.sides):
            values = [coefficients[side.key(symbol)] for symbol in side.condition.symbols()]
            if isinstance(side.condition, Flux):
                self.load += values[0].then(side.quadrature.load)
            elif isinstance(side.condition, Convection):
                self.entries += values[0].then(assembly.mass(side.quadrature, pattern))
                self.convection.append((side.quadrature, values[0], values[1]))
            else:
                nodes, sites = Sites.at_nodes(mesh, side.facets)
                self.prescribed += values[0].then(
                    sparse.diags_array(1.0 * free) @ sites.interpolation.T
                )
                free[nodes] = False
        self.free = np.flatnonzero(free)
        self._homogeneous = self.prescribed.is_zero
        self._linear_solver = LinearSolver(pattern, self.free, mesh.dimension)
        self._coupling = np.flatnonzero(free[pattern.rows] != free[pattern.columns])

    def __call__(self, sample: Sample) -> Array:
        entries, load = self.entries(sample), self.load(sample)
        for quadrature, h, ambient in self.convection:
            load = load + quadrature.load @ (h(sample) * ambient(sample))
        if self._homogeneous:
            return self._linear_solver(entries, load)
        g, coupling = self.prescribed(sample), entries[self._coupling]
        rows, columns = self.pattern.rows[self._coupling], self.pattern.columns[self._coupling]
        for a, b in ((rows, columns), (columns, rows)):
            load = load - np.bincount(a, coupling * g[b], len(g))
        return np.asarray(g + self._linear_solver(entries, load))
