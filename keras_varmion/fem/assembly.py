"""Many-query assembly: a coefficient becomes a matrix through sparse maps built once per mesh."""

import numpy as np
from scipy import sparse

from keras_varmion.arrays import Array
from keras_varmion.fem.mesh import Mesh
from keras_varmion.fem.quadrature import Patch, Quadrature


class Pattern:
    """The places of a mesh's matrix entries. A symmetric one lists the lower triangle only."""

    def __init__(self, mesh: Mesh, symmetric: bool) -> None:
        self.size, self.symmetric = len(mesh.points), symmetric
        keys = np.sort(np.concatenate([self._keys(b.nodes.T).ravel() for b in mesh.blocks]))
        self._known = keys[np.diff(keys, prepend=-1) > 0]
        self.rows, self.columns = np.divmod(self._known, self.size)

    def __len__(self) -> int:
        return len(self._known)

    def pairs(self, corners: int) -> tuple[Array, ...]:
        """The pairs of a cell's corners that have an entry."""
        if self.symmetric:
            return np.tril_indices(corners)
        return np.divmod(np.arange(corners**2), corners)

    def entries(self, nodes: Array) -> Array:
        """(pairs, c) entry numbers for cells with `nodes` (k, c)."""
        return np.searchsorted(self._known, self._keys(nodes)).astype(np.int32)

    def matrix(self, entries: Array) -> sparse.csr_array:
        matrix = sparse.csr_array((entries, (self.rows, self.columns)), (self.size, self.size))
        return (matrix + sparse.tril(matrix, -1).T).tocsr() if self.symmetric else matrix

    def _keys(self, nodes: Array) -> Array:
        rows, columns = (nodes[corner] for corner in self.pairs(len(nodes)))
        if self.symmetric:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        return np.asarray(rows * self.size + columns)


def stiffness(quadrature: Quadrature, pattern: Pattern) -> list[sparse.sparray]:
    """Maps that, applied in turn, take θ at the points to the entries of (∇w, θ∇u).

    The first integrates θ over each simplex, where the gradients are constant.
    """
    integrals, products = [], []
    for patch in quadrature.patches:
        gradients = patch.gradients
        pairs = zip(*pattern.pairs(len(patch.nodes)), strict=True)
        local = np.stack([(gradients[:, a] * gradients[:, b]).sum(axis=0) for a, b in pairs], -1)
        products.append(_scatter(patch, pattern, local))
        point = np.arange(patch.weights.size)
        place = (point % (local.shape[0] * local.shape[1]), point)
        integrals.append(sparse.csr_array((patch.weights.ravel(), place)))
    return [sparse.block_diag(integrals, format="csr"), sparse.hstack(products, format="csc")]


def mass(quadrature: Quadrature, pattern: Pattern) -> sparse.sparray:
    """The map from h at the points to the entries of (w, h u)."""
    parts = []
    for patch in quadrature.patches:
        a, b = pattern.pairs(len(patch.nodes))
        local = patch.weights[..., None] * (patch.values[a] * patch.values[b]).T[:, None]
        parts.append(_scatter(patch, pattern, local))
    return sparse.hstack(parts, format="csc")


def _scatter(patch: Patch, pattern: Pattern, local: Array) -> sparse.csc_array:
    """(entries, q·c) from local matrices (q, c, pairs)."""
    rows = np.broadcast_to(pattern.entries(patch.nodes).T, local.shape).flatten()
    starts = np.arange(0, local.size + 1, local.shape[2], dtype=np.int32)
    return sparse.csc_array((local.ravel(), rows, starts), (len(pattern), len(starts) - 1))
