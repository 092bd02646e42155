"""Branches that assemble a small stiffness matrix and solve with it."""

from collections.abc import Sequence
from typing import Any

from keras import ops

from keras_varmion.layers.base import ConfiguredLayer, Shape, Tensor, register


def solve_positive_definite(matrices: Tensor, loads: Tensor) -> Tensor:
    """K⁻¹z for (B, p, p) and (B, p). If K is not positive definite: NaN on JAX, else an error."""
    lower = ops.cholesky(matrices)
    half = ops.solve_triangular(lower, ops.expand_dims(loads, -1), lower=True)
    return ops.solve_triangular(ops.swapaxes(lower, -1, -2), half, lower=False)[..., 0]


@register
class GalerkinBranch(ConfiguredLayer):
    """Solves (Σₘ cₘ Kₘ) β = z + (Σₘ cₘ Rₘ) γ, and returns β and γ side by side.

    It takes `[c (B, M), z (B, p)]`, and `γ (B, r)` too where there are boundary values. The
    `operators` Kₘ and `couplings` Rₘ are projections of a known equation: assign them; they are not
    trained.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__({}, **kwargs)

    def build(self, input_shape: Sequence[Shape]) -> None:
        terms, units, *lifts = (shape[-1] for shape in input_shape)
        self.operators = self.add_weight(
            (terms, units * units), "zeros", trainable=False, name="operators"
        )
        if lifts:
            self.couplings = self.add_weight(
                (terms, units, *lifts), "zeros", trainable=False, name="couplings"
            )

    def call(self, inputs: Sequence[Tensor]) -> Tensor:
        terms, loads, *lifts = inputs
        units = loads.shape[-1]
        matrices = ops.reshape(ops.matmul(terms, self.operators), (-1, units, units))
        if not lifts:
            return solve_positive_definite(matrices, loads)
        couplings = ops.einsum("bm,mpr->bpr", terms, self.couplings)
        loads = loads + ops.sum(couplings * ops.expand_dims(lifts[0], 1), axis=-1)
        return ops.concatenate([solve_positive_definite(matrices, loads), lifts[0]], axis=-1)

    def compute_output_shape(self, input_shape: Sequence[Shape]) -> Shape:
        return input_shape[0][0], sum(shape[-1] for shape in input_shape[1:])
