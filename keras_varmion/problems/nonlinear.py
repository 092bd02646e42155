"""Advection, diffusion and reaction, with Dirichlet data imposed by Nitsche's method:

(∇w, θ∇u) + (w, a·∇u + ρu) - (w, θ∇u·n)_Γg + (γw - θ∇w·n, u - g)_Γg + (w, h (u - ambient))_Γh
    = (w, f) + (w, η)_Γη
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from keras_varmion.arrays import Array
from keras_varmion.errors import ProblemError, SolveError
from keras_varmion.fem.linear import LinearSolver
from keras_varmion.fem.mesh import Mesh
from keras_varmion.fem.newton import Form, Integrator, continuation, newton
from keras_varmion.fem.quadrature import Sites
from keras_varmion.problems.binding import as_law
from keras_varmion.problems.boundary import Conditions, Dirichlet, Flux, Side
from keras_varmion.problems.problem import Problem
from keras_varmion.problems.values import Coefficient, Sample, Slot, Value

# γ = _PENALTY θ / h, with h a cell's measure over its facet's. Stability needs a factor of only
# about 4; this one also holds u to g where advection dominates.
_PENALTY = 100.0

AtState = Callable[[Array], Array]


class AdvectionDiffusionReaction(Problem):
    """-∇·(θ∇u) + a·∇u + ρu = f, where `theta`, `a` and `rho` may depend on x, u and ∇u.

    Such a value is a formula ("1 + u^2"), or a function of `(x, u)` or `(x, u, grad_u)`, of shapes
    (n, d), (n,) and (n, d). The velocity `a` is a value for each axis, or one function that returns
    (n, d). There is no upwinding: keep |a| h / 2θ below about 2.
    """

    equation = "advection_diffusion_reaction"
    linear = False

    def __init__(
        self,
        mesh: Mesh,
        theta: Value = 1.0,
        a: Any = None,
        rho: Value = 0.0,
        f: Value = 0.0,
        boundary: Conditions | None = None,
        name: str | None = None,
    ) -> None:
        velocity = _components(a, mesh.dimension) if isinstance(mesh, Mesh) else {}
        super().__init__(mesh, {"theta": theta, **velocity, "rho": rho, "f": f}, boundary, name)

    def _side_slots(self, side: Side) -> dict[str, Slot]:
        slots = super()._side_slots(side)
        if isinstance(side.condition, Dirichlet):  # Nitsche's terms need θ on the facets too
            slots[side.key("theta")] = replace(self._slots["theta"], sites=side.quadrature.sites)
        return slots

    def _anchors(self) -> list[tuple[Sites, Array]]:
        rho = self.coefficients["rho"]
        reacting = rho(self.middle) != 0
        for rows, *_ in rho.laws:
            reacting[rows] = True
        for matrix in rho.maps.values():
            reacting |= np.diff(matrix.indptr) > 0
        return [*super()._anchors(), (self.quadrature.sites, reacting)]

    def _solver_for(self, coefficients: Mapping[str, Coefficient]) -> "_NewtonSystem":
        return _NewtonSystem(self, coefficients)


def _components(a: Any, dimension: int) -> dict[str, Value]:
    if a is None:
        a = [0.0] * dimension
    elif callable(a):
        a = [_component(a, axis, dimension) for axis in range(dimension)]
    elif isinstance(a, np.ndarray):
        a = list(np.atleast_1d(a).T)
    elif not isinstance(a, list | tuple):
        a = [a]
    if len(a) != dimension:
        raise ProblemError(
            f"Expected the velocity a as {dimension} values, one for each axis, or as a function "
            f"that returns (n, {dimension}); got {len(a)}."
        )
    return {f"a_{axis}": value for axis, value in zip("xyz", a, strict=False)}


def _component(function: Callable[..., Any], axis: int, dimension: int) -> Callable[..., Array]:
    law, uses_state = as_law(function, dimension)

    def pick(x: Array, u: Array, gradient: Array) -> Array:
        velocity = np.asarray(law(x, np.vstack([u, gradient.T])))
        if velocity.shape not in (x.shape, (dimension,)):
            raise ProblemError(
                f"The function for a must return {x.shape}; it returned {velocity.shape}."
            )
        return velocity[..., axis]

    return pick if uses_state else lambda x: pick(x, x[:, 0], x)


def _interior(
    theta: AtState, a: Mapping[int, AtState], rho: AtState | None, f: Array, state: Array
) -> Array:
    response = state * theta(state)
    response[0] = -f if rho is None else rho(state) * state[0] - f
    for axis, velocity in a.items():
        response[0] += velocity(state) * state[1 + axis]
    return response


def _nitsche(theta: AtState, g: Array, normals: Array, penalty: Array, state: Array) -> Array:
    gap = state[0] - g
    return theta(state) * np.vstack(
        [penalty * gap - (state[1:] * normals).sum(axis=0), -normals * gap]
    )


def _exchange(h: Array | float, ambient: Array | float, eta: Array | float, state: Array) -> Array:
    response = np.zeros_like(state)
    response[0] = h * (state[0] - ambient) - eta
    return response


class _NewtonSystem:
    def __init__(
        self, problem: AdvectionDiffusionReaction, coefficients: Mapping[str, Coefficient]
    ) -> None:
        mesh, pattern = problem.mesh, problem.pattern
        self._coefficients, self._axes = coefficients, "xyz"[: mesh.dimension]
        self._guess = np.full(pattern.size, problem.baseline)
        self._solver = LinearSolver(pattern, np.arange(pattern.size), mesh.dimension)
        self._cells = Integrator(problem.quadrature, pattern)
        self._sides = [
            (side, Integrator(side.quadrature, pattern), _geometry(side)) for side in problem.sides
        ]

    def __call__(self, sample: Sample) -> Array:
        values = {key: coefficient(sample) for key, coefficient in self._coefficients.items()}

        def start(factor: float) -> Array:
            """The solution with every coefficient held at its value for a constant u."""
            u = newton(
                self._form(values, factor, held=True), self._solver, self._guess, linear=True
            )
            return self._guess if u is None else u

        u = continuation(partial(self._form, values), start, self._solver)
        theta = self._coefficients["theta"].at_state(values["theta"], self._cells.state(u))
        if not (theta > 0).all():
            raise SolveError(
                f"theta falls to {theta.min():g} at the solution; it must stay positive."
            )
        return u

    def _form(self, values: Sample, factor: float, held: bool = False) -> Form:
        def at_state(key: str, integrator: Integrator, times: float = 1.0) -> AtState:
            coefficient = self._coefficients[key]
            if coefficient.laws and not held:
                return lambda state: times * coefficient.at_state(values[key], state)
            fixed = values[key]
            if coefficient.laws:
                fixed = np.nan_to_num(coefficient.at_state(fixed, integrator.state(self._guess)))
            fixed = times * fixed
            return lambda state: fixed

        def optional(key: str) -> AtState | None:
            return None if self._coefficients[key].is_zero else at_state(key, self._cells)

        a = {
            i: velocity for i, axis in enumerate(self._axes) if (velocity := optional(f"a_{axis}"))
        }
        theta = at_state("theta", self._cells, factor)
        form = [(self._cells, partial(_interior, theta, a, optional("rho"), values["f"]))]
        for side, integrator, geometry in self._sides:
            data = [values[side.key(symbol)] for symbol in side.condition.symbols()]
            if isinstance(side.condition, Dirichlet):
                theta = at_state(side.key("theta"), integrator, factor)
                respond = partial(_nitsche, theta, data[0], *geometry)
            elif isinstance(side.condition, Flux):
                respond = partial(_exchange, 0.0, 0.0, data[0])
            else:
                respond = partial(_exchange, data[0], data[1], 0.0)
            form.append((integrator, respond))
        return form


def _geometry(side: Side) -> tuple[Array, Array]:
    """The normals (d, n) and γ / θ (n,) at a side's points."""
    mesh, patches = side.quadrature.mesh, side.quadrature.patches
    normals = np.hstack([np.asarray(p.normals).reshape(mesh.dimension, -1) for p in patches])
    facet_measures = np.concatenate(
        [np.tile(p.weights.sum(axis=0), len(p.weights)) for p in patches]
    )
    return normals, _PENALTY * facet_measures / mesh.cell_measures[side.quadrature.sites.cells]
