"""The kinds of cell: scikit-fem's linear elements and quadrature rules, in VTK's node order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import skfem
from skfem.quadrature import get_quadrature

from keras_varmion.arrays import Array


@dataclass(frozen=True, eq=False)
class CellKind:
    name: str  # as meshio spells it
    element: Any
    corners: Array  # (k, d) in the reference cell
    facets: tuple[tuple[int, ...], ...] = ()
    facet_kind: str = ""

    @property
    def simplex(self) -> bool:
        return bool(len(self.corners) == self.corners.shape[1] + 1)

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """Points (d, q) and weights (q,) that integrate a product of two shape functions."""
        points, weights = get_quadrature(self.element.refdom, 2)
        return points, weights

    def shape(self, at: Array) -> tuple[Array, Array]:
        """Shape functions (k, q) and their gradients (k, d, q) at reference points (d, q)."""
        order = [np.abs(self.element.doflocs - c).sum(axis=1).argmin() for c in self.corners]
        values, gradients = zip(*(self.element.lbasis(at, i) for i in order), strict=True)
        return np.array(values), np.array(gradients)


_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
KINDS = {
    kind.name: kind
    for kind in (
        CellKind("line", skfem.ElementLineP1(), np.array([[0.0], [1.0]])),
        CellKind(
            "triangle", skfem.ElementTriP1(), np.eye(3)[:, 1:], ((0, 1), (1, 2), (2, 0)), "line"
        ),
        CellKind(
            "quad",
            skfem.ElementQuad1(),
            np.array(_SQUARE, float),
            ((0, 1), (1, 2), (2, 3), (3, 0)),
            "line",
        ),
        CellKind(
            "tetra",
            skfem.ElementTetP1(),
            np.eye(4)[:, 1:],
            ((0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)),
            "triangle",
        ),
        CellKind(
            "hexahedron",
            skfem.ElementHex1(),
            np.array([(*xy, z) for z in (0, 1) for xy in _SQUARE], float),
            ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
            "quad",
        ),
    )
}


@dataclass(frozen=True, eq=False)
class CellBlock:
    """The cells of one kind."""

    kind: CellKind
    index: Array  # (c,) rows of `mesh.cells`
    nodes: Array  # (c, k)

    def jacobians(self, points: Array, at: Array) -> Array:
        """∂x/∂ξ (q, c, d, d) at reference points (d, q). A simplex's is constant: q = 1."""
        gradients = self.kind.shape(at[:, :1] if self.kind.simplex else at)[1]
        corners = points[self.nodes] - points[self.nodes[:, :1]]
        return np.einsum("cki,kjq->qcij", corners, gradients, optimize=True)
