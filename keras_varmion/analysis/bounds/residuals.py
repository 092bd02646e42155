"""A prediction's error, estimated from its residual in the finite element equations.

Solving for the error would cost as much as solving for u. So one matrix, that of the inputs at the
middle of their ranges, is prepared once, and takes each sample a few steps towards its solution.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from keras_varmion.analysis.bounds.multigrid import approximate_inverse
from keras_varmion.arrays import Array
from keras_varmion.fem.newton import Form
from keras_varmion.problems import Heat
from keras_varmion.problems.problem import Problem
from keras_varmion.problems.values import Sample

Step = Callable[[Array], Array]  # from u to roughly the solution less u


class Corrector:
    """Takes a prediction (nodes,) closer to the solution for a sample of whole fields."""

    def __init__(self, problem: Problem) -> None:
        self._equations = _Linear(problem) if isinstance(problem, Heat) else _Nonlinear(problem)
        self._roots = np.sqrt(problem.mesh.weights)

    def __call__(self, sample: Sample, predicted: Array) -> Array:
        """Anderson's iteration. The result is NaN if the equation has no value at `predicted`."""
        with np.errstate(all="ignore"):
            u, step = self._equations.started(sample, predicted)
            steps: list[Array] = []
            ends: list[Array] = []
            for _ in range(self._equations.steps):
                change = step(u)
                if not np.isfinite(change).all():
                    return u if ends else np.full(len(u), np.nan)
                steps.append(self._roots * change)
                ends.append(u := u + change)
                if len(steps) > 1:
                    turns = np.diff(steps, axis=0)
                    mix = np.linalg.lstsq(turns @ turns.T, turns @ steps[-1], rcond=1e-12)[0]
                    u = u - mix @ np.diff(ends, axis=0)
        return u


class _Linear:
    steps = 2

    def __init__(self, problem: Heat) -> None:
        self._system = system = problem.system
        self._numbers = problem.pattern.matrix(np.arange(1, len(problem.pattern) + 1))
        self._order = self._numbers.data - 1
        self._own = self._numbers.diagonal()[system.free] - 1
        usual = system.entries(problem.middle)
        self._diagonal = usual[self._own]
        matrix = self._matrix(usual)[system.free][:, system.free]
        self._inverse = approximate_inverse(matrix, problem.mesh.dimension)

    def started(self, sample: Sample, predicted: Array) -> tuple[Array, Step]:
        system, free = self._system, self._system.free
        entries, load = system.entries(sample), system.load(sample)
        for quadrature, h, ambient in system.convection:
            load = load + quadrature.load @ (h(sample) * ambient(sample))
        matrix = self._matrix(entries)
        # In effect 1 / √θ on both sides, which carries most of the conductivity's contrast.
        scaling = np.sqrt(self._diagonal / entries[self._own])

        def step(u: Array) -> Array:
            change = np.zeros(len(u))
            change[free] = scaling * self._inverse(scaling * (load - matrix @ u)[free])
            return change

        start = np.array(system.prescribed(sample), float)
        start[free] = predicted[free]
        return start, step

    def _matrix(self, entries: Array) -> sparse.csr_array:
        numbers = self._numbers
        return sparse.csr_array(
            (entries[self._order], numbers.indices, numbers.indptr), numbers.shape
        )


class _Nonlinear:
    steps = 3

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        u, entries = problem.solve_sample(problem.middle), np.zeros(len(problem.pattern))
        for term, respond in self._form(problem.middle):
            state = term.state(u)
            entries += term.jacobian(respond, state, respond(state))
        self._inverse = approximate_inverse(problem.pattern.matrix(entries), problem.mesh.dimension)

    def started(self, sample: Sample, predicted: Array) -> tuple[Array, Step]:
        form = self._form(sample)

        def step(u: Array) -> Array:
            parts = [term.residual(respond(term.state(u))) for term, respond in form]
            return -self._inverse(np.sum(parts, axis=0))

        return predicted, step

    def _form(self, sample: Sample) -> Form:
        system: Any = self._problem._solver
        values = {key: value(sample) for key, value in self._problem.coefficients.items()}
        form: Form = system._form(values, 1.0)
        return form
