"""A heat problem projected onto modes of its solutions: the reduced-basis method.

With c the modes of the coefficients and γ those of the Dirichlet and ambient values, each led by a
one where there is a fixed part, u = Φβ + Ψγ and (Σ cₘ Kₘ) β = z + (Σ cₘ Rₘ) γ. Φ is zero on the
Dirichlet boundary, and the lifts Ψ carry the values there.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import linalg

from keras_varmion.arrays import Array
from keras_varmion.data.dataset import Dataset
from keras_varmion.models.modes import flat_solutions, solution_modes
from keras_varmion.models.reduced_inputs import ReducedInput
from keras_varmion.problems import Heat
from keras_varmion.problems.values import Coefficient


class Projection:
    """The reduced system on up to `count` modes. Its leading blocks are those of fewer modes.

    Attributes:
        coefficients, levels, loads: the names of the inputs that make c, γ and z.
        basis: Φ (nodes, p), orthonormal under the mean stiffness, so that K₀ = I.
        lifts: Ψ (nodes, r).
        operators, couplings: Kₘ (M, p, p) and Rₘ (M, p, r).
        load_maps: for each load, the (modes, p) map to its part of z.
    """

    def __init__(
        self,
        problem: Heat,
        data: Dataset,
        inputs: Mapping[str, ReducedInput],
        constant: bool,
        count: int,
    ) -> None:
        self.inputs, self.constant, self._system = inputs, constant, problem.system
        system = self._system
        self.sensors = {name: reduced.sensors for name, reduced in inputs.items()}
        self._means = {name: reduced.mean for name, reduced in inputs.items()}
        values = [system.prescribed, *(ambient for *_, ambient in system.convection)]
        self.coefficients = [name for name in inputs if not problem.inputs[name].load]
        self.levels = [name for name in inputs if any(name in value.maps for value in values)]
        self.loads = [name for name in inputs if name not in self.coefficients + self.levels]

        self.lifts = self._lifts(data)
        basis, size = self._modes(data, count)
        stiffness = basis.T @ (system.pattern.matrix(system.entries(self._means)) @ basis)
        unit = stiffness[0, 0] or 1.0
        stiffness = stiffness / unit + 1e-12 * np.eye(len(stiffness))
        self.basis = (
            size
            * linalg.solve_triangular(linalg.cholesky(stiffness, lower=True), basis.T, lower=True).T
        )
        del basis
        self._project(self.basis / (unit * size**2))

    def errors(self, data: Dataset, sizes: list[int]) -> Array:
        """The mean relative error of the rise on `data`, for each number of modes in `sizes`."""
        sense, layout, totals = data.sensing(self.sensors), data.layout, np.zeros(len(sizes))
        for part in data.chunks():
            readings = sense(part)
            c, gamma = self._stacked(readings, self.coefficients, True), self._gamma(readings)
            z = np.einsum("bm,mpr,br->bp", c, self.couplings, gamma, optimize=True)
            for name in self.loads:
                z += self.inputs[name].coefficients(readings[name]) @ self.load_maps[name]
            betas = np.zeros((len(sizes), *z.shape))
            for i in range(len(part)):
                lower, failed = linalg.lapack.dpotrf(
                    np.tensordot(c[i], self.operators, 1), lower=True
                )
                half = linalg.lapack.dtrtrs(lower, z[i], lower=True)[0]
                for j, p in enumerate(sizes):
                    if (
                        not failed or p < failed
                    ):  # a failed solve counts as predicting the lift alone
                        betas[j, i, :p] = linalg.lapack.dtrtrs(
                            lower[:p, :p], half[:p], lower=True, trans=1
                        )[0]
            truth = flat_solutions(part)
            rises = np.maximum((truth - layout.baseline) ** 2 @ layout.weights, 1e-300)
            truth -= gamma @ self.lifts.T
            for j, p in enumerate(sizes):
                misses = (truth - betas[j, :, :p] @ self.basis[:, :p].T) ** 2 @ layout.weights
                totals[j] += np.sqrt(misses / rises).sum()
        return totals / len(data)

    def _stacked(self, readings: Mapping[str, Array], names: list[str], one: bool) -> Array:
        ones = np.ones((len(next(iter(readings.values()))), int(one)))
        return np.hstack(
            [ones, *(self.inputs[name].coefficients(readings[name]) for name in names)]
        )

    def _gamma(self, readings: Mapping[str, Array]) -> Array:
        return self._stacked(readings, self.levels, self.constant)

    def _terms(self, value: Coefficient, names: list[str], fixed: bool) -> Iterator[Array]:
        """`value` at the mean inputs if `fixed`, then its change with each mode of `names`."""
        if fixed:
            yield value(self._means)
        for name in names:
            for vector in self.inputs[name].vectors.T:
                yield (
                    value.maps[name] @ vector
                    if name in value.maps
                    else np.zeros_like(value.constant)
                )

    def _lifts(self, data: Dataset) -> Array:
        """The mean solution, then the response to each level's modes at the mean coefficients."""
        lifts = [data.mean_solution()] if self.constant else []
        at_mean = self._system(self._means) if self.levels else 0.0
        for name in self.levels:
            for vector in self.inputs[name].vectors.T:
                lifts.append(
                    self._system(self._means | {name: self._means[name] + vector}) - at_mean
                )
        return np.reshape(lifts, (len(lifts), self._system.pattern.size)).T

    def _modes(self, data: Dataset, count: int) -> tuple[Array, float]:
        fixed = np.setdiff1d(np.arange(len(self.lifts)), self._system.free)
        sense = data.sensing({name: self.sensors[name] for name in self.levels})

        def removed(part: Dataset) -> Array:
            gamma = (
                self._gamma(sense(part))
                if self.levels
                else np.ones((len(part), int(self.constant)))
            )
            lifted = gamma @ self.lifts.T
            lifted[:, fixed] = np.asarray(part.solutions)[:, fixed]
            return np.asarray(lifted)

        modes, size = solution_modes(data, count, np.ones(1), removed)
        return modes.vectors, size

    def _project(self, tests: Array) -> None:
        system, operators, couplings = self._system, [], []

        def columns(value: Coefficient) -> Any:
            terms = list(self._terms(value, self.levels, self.constant))
            return np.reshape(terms, (len(terms), len(value.constant))).T

        sides = [
            (q.load, self._terms(h, self.coefficients, True), columns(a))
            for q, h, a in system.convection
        ]
        for term, entries in enumerate(self._terms(system.entries, self.coefficients, True)):
            matrix = system.pattern.matrix(entries)
            operator = tests.T @ (matrix @ self.basis)
            operators.append((operator + operator.T) / 2)
            loads = -(matrix @ self.lifts) + (columns(system.load) if term == 0 else 0)
            for integral, h, ambients in sides:
                loads += integral @ (next(h)[:, None] * ambients)
            couplings.append(tests.T @ loads)
        self.operators, self.couplings = np.array(operators), np.array(couplings)
        if not self.basis.any():  # the lifts alone are exact
            self.operators[0] = 1.0
        self.load_maps = {
            name: (system.load.maps[name] @ self.inputs[name].vectors).T @ tests
            for name in self.loads
        }
