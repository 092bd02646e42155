"""A problem carried over to its refined mesh, to measure the error of its own solutions."""

from collections.abc import Mapping

import numpy as np

from keras_varmion.arrays import Array
from keras_varmion.errors import ProblemError
from keras_varmion.fem.refinement import refine
from keras_varmion.problems.problem import Problem
from keras_varmion.problems.values import PerCell, Sample, Tabulated, Value


class Refined:
    """The same equation, values and inputs, as `problem`, on a mesh with every edge halved.

    Formulas and functions are evaluated anew. Values at the nodes, a random field's among them,
    stay the piecewise linear functions that they were.
    """

    def __init__(self, coarse: Problem) -> None:
        self._refinement = refine(coarse.mesh)
        self.prolongation = self._refinement.prolongation
        values = {
            key: self._carried(slot.value)
            for key, slot in coarse._slots.items()
            if not slot.boundary
        }
        boundary = {
            side.names: type(side.condition)(*map(self._carried, side.condition.symbols().values()))
            for side in coarse.sides
        }
        self.problem = object.__new__(type(coarse))
        Problem.__init__(self.problem, self._refinement.mesh, values, boundary, coarse.name)

    def solve_sample(self, sample: Sample) -> Array:
        """u at the fine nodes, for inputs given on the coarse mesh."""
        return self.problem.solve_sample(
            {
                name: self.prolongation @ sample[name] if source.is_field else sample[name]
                for name, source in self.problem.inputs.items()
            }
        )

    def _carried(self, value: Value) -> Value:
        if isinstance(value, Tabulated):
            raise ProblemError(
                "This problem had a Python function, and only its values on the mesh were stored. "
                "Generate the data from the problem in Python, or write that function as a formula."
            )
        if isinstance(value, Mapping):
            return {region: self._carried(own) for region, own in value.items()}
        if isinstance(value, PerCell):
            return PerCell(np.asarray(value.values)[self._refinement.parents])
        return self.prolongation @ np.asarray(value, float) if np.ndim(value) else value
