"""Quadrature over cells or facets, with the shape functions tabulated at its points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from keras_varmion.arrays import Array
from keras_varmion.fem.cells import KINDS, CellBlock
from keras_varmion.fem.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Sites:
    """Places where a problem's values are needed."""

    points: Array  # (n, d)
    cells: Array  # (n,) the cell that holds each
    interpolation: sparse.csr_array  # (n, nodes)

    @classmethod
    def at_nodes(cls, mesh: Mesh, facets: Array) -> tuple[Array, "Sites"]:
        """The nodes of the numbered facets, and those nodes as sites."""
        corners = mesh.facets.nodes[facets]
        nodes, first = np.unique(corners, return_index=True)
        cells = mesh.facets.cell[facets][first // corners.shape[1]]
        selection = sparse.eye_array(len(mesh.points), format="csr")[nodes]
        return nodes, cls(mesh.points[nodes], cells, selection)


@dataclass(frozen=True, eq=False)
class Patch:
    """Cells of one kind that share their reference points. The cell is every array's last axis."""

    cells: Array  # (c,)
    nodes: Array  # (k, c)
    values: Array  # (k, q)
    gradients: Array  # (d, k, q, c), with q = 1 on simplices
    weights: Array  # (q, c)
    normals: Array | None = None  # (d, q, c), outward, on facets


class Quadrature:
    """Patches, and their points in one list: patch by patch, point by point, cell fastest."""

    def __init__(self, mesh: Mesh, patches: Sequence[Patch]) -> None:
        self.mesh, self.patches = mesh, patches
        self.weights: Array = np.concatenate([patch.weights.ravel() for patch in patches])

    @classmethod
    def over_cells(cls, mesh: Mesh) -> "Quadrature":
        return cls(mesh, [_patch(mesh, block) for block in mesh.blocks])

    @classmethod
    def over_facets(cls, mesh: Mesh, facets: Array) -> "Quadrature":
        """`facets` are numbers in `mesh.facets`."""
        cells, sides = mesh.facets.cell[facets], mesh.facets.side[facets]
        patches = []
        for block in mesh.blocks:
            for side in range(len(block.kind.facets)):
                pick = np.isin(block.index, cells[sides == side])
                if pick.any():
                    part = CellBlock(block.kind, block.index[pick], block.nodes[pick])
                    patches.append(_patch(mesh, part, side))
        return cls(mesh, patches)

    @cached_property
    def sites(self) -> Sites:
        matrix = self._stacked([patch.values[..., None] for patch in self.patches])
        cells = np.concatenate([np.tile(patch.cells, len(patch.weights)) for patch in self.patches])
        return Sites(matrix @ self.mesh.points, cells, matrix)

    @cached_property
    def load(self) -> sparse.csr_array:
        """(nodes, points): takes f at the points to the integrals (w, f)."""
        return (self.sites.interpolation.T * self.weights).tocsr()

    def _stacked(self, tables: Sequence[Array]) -> sparse.csr_array:
        parts = []
        for patch, table in zip(self.patches, tables, strict=True):
            shape = (len(patch.nodes), *patch.weights.shape)
            data, columns = (
                np.moveaxis(np.broadcast_to(array, shape), 0, -1).flatten()
                for array in (table, patch.nodes[:, None].astype(np.int32))
            )
            starts = np.arange(0, len(data) + 1, shape[0], dtype=np.int32)
            size = (patch.weights.size, len(self.mesh.points))
            parts.append(sparse.csr_array((data, columns, starts), size))
        matrix = sparse.vstack(parts, format="csr")
        matrix.data[np.abs(matrix.data) < 1e-14] = 0.0
        matrix.eliminate_zeros()
        return matrix


def _patch(mesh: Mesh, block: CellBlock, side: int | None = None) -> Patch:
    kind = block.kind
    at, weights = kind.rule
    if side is not None:
        facet = KINDS[kind.facet_kind]
        corners = kind.corners[list(kind.facets[side])]
        on_facet, weights = facet.rule
        values, slopes = facet.shape(on_facet)
        at = corners.T @ values
    jacobians = block.jacobians(mesh.points, at)
    inverses = np.linalg.inv(jacobians)
    values, reference = kind.shape(at)
    gradients = np.einsum("qcji,kjq->ikqc", inverses, reference[..., : len(inverses)], order="C")
    measures = np.abs(np.linalg.det(jacobians)) * weights[:, None]
    nodes = np.ascontiguousarray(block.nodes.T)
    if side is None:
        return Patch(block.index, nodes, values, gradients, measures)
    # Nanson's formula carries the reference facet's normal and measure to the real one.
    tangents = slopes[..., 0].T @ corners
    normal = np.cross(*tangents) if len(tangents) == 2 else tangents[0, ::-1] * (1, -1)
    normals = np.einsum("qcji,j->iqc", inverses, normal)
    stretch = np.linalg.norm(normals, axis=0)
    unit = np.broadcast_to(normals / stretch, (mesh.dimension, *measures.shape))
    return Patch(block.index, nodes, values, gradients, measures * stretch, unit)
