"""A cheap stand-in for a matrix's inverse, prepared once and applied many times."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from keras_varmion.arrays import Array
from keras_varmion.errors import SolveError

# By dimension: the most unknowns whose factors stay small, and the nodes merged into one.
_MOST_FACTORED = {2: 20_000, 3: 4_000}
_MERGED = {2: 8, 3: 16}


def approximate_inverse(matrix: sparse.csr_array, dimension: int) -> Callable[[Array], Array]:
    """Exact for a small matrix; for a large one, a V-cycle of smoothed aggregation."""
    size = matrix.shape[0]
    if size <= _MOST_FACTORED[dimension]:
        options = {"SymmetricMode": True}
        try:
            factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.1, options=options)
        except RuntimeError:
            raise SolveError("The matrix is singular.") from None
        return lambda load: np.asarray(factors.solve(load))
    relax = 4 / 3 / abs(matrix).sum(axis=1)
    merging = _aggregates(matrix, size // _MERGED[dimension])
    up = (merging - sparse.diags_array(relax) @ (matrix @ merging)).tocsr()
    down = up.T.tocsr()
    coarse = approximate_inverse((down @ matrix @ up).tocsr(), dimension)

    def cycle(load: Array) -> Array:
        u = relax * load
        u += up @ coarse(down @ (load - matrix @ u))
        return np.asarray(u + relax * (load - matrix @ u))

    return cycle


def _aggregates(matrix: sparse.csr_array, count: int) -> sparse.csr_array:
    """(unknowns, count): each unknown joins the random centre that it is tied to most strongly."""
    size = matrix.shape[0]
    centres = np.sort(np.random.default_rng(0).choice(size, count, replace=False))
    lengths = abs(matrix)
    lengths.eliminate_zeros()
    lengths.data = lengths.data.max() / lengths.data
    lengths.indices, lengths.indptr = (
        a.astype(np.int32) for a in (lengths.indices, lengths.indptr)
    )
    owners = dijkstra(lengths, indices=centres, min_only=True, return_predecessors=True)[2]
    reached = np.flatnonzero(owners >= 0)
    places = reached, np.searchsorted(centres, owners[reached])
    return sparse.csr_array((np.ones(len(reached)), places), (size, count))
