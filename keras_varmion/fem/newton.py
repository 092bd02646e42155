"""Nonlinear weak forms, and Newton's method with a line search and continuation.

A term of a weak form is ∫ (w s + ∇w·q), where the response (s, q) at a point depends on the
state (u, ∇u) at that point alone. So its Jacobian takes only 1 + d pointwise differences.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from keras_varmion.arrays import Array
from keras_varmion.errors import SolveError
from keras_varmion.fem.assembly import Pattern
from keras_varmion.fem.linear import LinearSolver
from keras_varmion.fem.quadrature import Quadrature

Response = Callable[[Array], Array]  # state (1 + d, points) -> response (1 + d, points)

_ITERATIONS = 30
_HALVINGS = 8
_TOLERANCE = 1e-9
_STAGES = 40
_LARGE_BLOCK = 16_000_000  # bytes


class Integrator:
    """Integrates responses over one quadrature."""

    def __init__(self, quadrature: Quadrature, pattern: Pattern) -> None:
        self._quadrature, self._pattern = quadrature, pattern
        self._extent = float(np.ptp(quadrature.mesh.points, axis=0).max())
        ends = np.cumsum([0, *(patch.weights.size for patch in quadrature.patches)])
        self._spans = [slice(*pair) for pair in pairwise(ends)]
        self._entries = [pattern.entries(patch.nodes).ravel() for patch in quadrature.patches]
        self._tables = []  # (1 + d, k, q, c): shape functions, then their gradients
        for patch in quadrature.patches:
            table = np.empty((1 + len(patch.gradients), len(patch.nodes), *patch.weights.shape))
            table[0], table[1:] = patch.values[..., None], patch.gradients
            self._tables.append(table)

    def state(self, u: Array) -> Array:
        pairs = zip(self._tables, self._quadrature.patches, strict=True)
        states = [np.einsum("ikqc,kc->iqc", table, u[patch.nodes]) for table, patch in pairs]
        return np.concatenate([state.reshape(len(state), -1) for state in states], axis=1)

    def residual(self, response: Array) -> Array:
        total = np.zeros(self._pattern.size)
        for table, patch, part in zip(
            self._tables, self._quadrature.patches, self._weighted(response), strict=True
        ):
            local = np.einsum("ikqc,iqc->kc", table, part)
            total += np.bincount(patch.nodes.ravel(), local.ravel(), len(total))
        return total

    def jacobian(self, respond: Response, state: Array, response: Array) -> Array:
        sizes = np.abs(state).max(axis=1)
        sizes[0] = sizes[0] or 1.0
        # The gradient of a constant is rounding noise, and a step that small would be lost.
        sizes[1:] = max(sizes[1:].max(), 1e-2 * sizes[0] / self._extent)
        slopes = np.empty((len(state), *response.shape))
        for j, step in enumerate(1e-7 * sizes):
            moved = state.copy()
            moved[j] += step
            np.subtract(respond(moved), response, out=slopes[j])
            slopes[j] *= 1 / step
        total = np.zeros(len(self._pattern))
        for table, entries, part in zip(
            self._tables, self._entries, self._weighted(slopes), strict=True
        ):
            local = np.einsum("iaqc,ibqc->abc", table, np.einsum("jiqc,jbqc->ibqc", part, table))
            total += np.bincount(entries, local.ravel(), len(total))
        return total

    def _weighted(self, values: Array) -> list[Array]:
        return [
            values[..., span].reshape(*values.shape[:-1], *patch.weights.shape) * patch.weights
            for span, patch in zip(self._spans, self._quadrature.patches, strict=True)
        ]


Form = Sequence[tuple[Integrator, Response]]


def newton(form: Form, solver: LinearSolver, u: Array, linear: bool = False) -> Array | None:
    """The root of `form` from the guess `u`, or None if the iteration does not converge.

    A `linear` form needs one step.
    """

    def evaluate(u: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        residual, pointwise = np.zeros(len(u)), []
        for integrator, respond in form:
            state = integrator.state(u)
            pointwise.append((state, respond(state)))
            residual += integrator.residual(pointwise[-1][1])
        return residual, pointwise

    residual, pointwise = evaluate(u)
    last = 0.0  # the size of the last step, if it was taken in full
    for _ in range(_ITERATIONS):
        if not residual.any():
            return u
        entries = np.sum(
            [
                term.jacobian(respond, *at)
                for (term, respond), at in zip(form, pointwise, strict=True)
            ],
            axis=0,
        )
        if not (np.isfinite(entries).all() and np.isfinite(residual).all()):
            return None
        try:
            step = solver(entries, -residual)
        except SolveError:
            return None
        size = np.abs(step).max()
        # While the steps shrink fast, what remains after this one is less than their ratio of it.
        remaining = size * size / last if size < 0.1 * last else size
        if linear or remaining <= _TOLERANCE * np.abs(u).max():
            return np.asarray(u + step)
        before = np.linalg.norm(residual)
        for length in 0.5 ** np.arange(_HALVINGS):
            residual, pointwise = evaluate(u + length * step)
            if np.linalg.norm(residual) <= (1 - 1e-4 * length) * before:
                u, last = u + length * step, size * (length == 1)
                break
        else:
            return None
    return None


def continuation(
    form_at: Callable[[float], Form], guess_at: Callable[[float], Array], solver: LinearSolver
) -> Array:
    """Solve `form_at(1)`. The argument multiplies the diffusion, which makes the problem milder.

    The factor grows until Newton's method converges, then returns to 1 in steps that shrink
    whenever one fails.
    """
    # glibc returns freed memory to the system until it has once freed a large block. Without this
    # one, every iteration's arrays would fault their pages in again, at a fifth of a solve's time.
    np.empty(_LARGE_BLOCK, np.uint8)
    with np.errstate(all="ignore"):
        for factor in 4.0 ** np.arange(8):
            if (u := newton(form_at(factor), solver, guess_at(factor))) is not None:
                break
        ratio = 2.0
        for _ in range(_STAGES):
            if u is None or factor == 1:
                break
            target = max(1.0, factor / ratio)
            closer = newton(form_at(target), solver, u)
            if closer is None:
                ratio = (factor / target) ** 0.5
            else:
                factor, u = target, closer
    if u is None or factor != 1:
        raise SolveError(
            "Newton's method did not converge, even with continuation in the diffusion. Check that "
            "a solution exists for these values; narrow their ranges, or refine the mesh."
        )
    return u
