"""Linear solves with one sparsity pattern and many sets of entries."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from keras_varmion.arrays import Array
from keras_varmion.errors import SolveError
from keras_varmion.fem.assembly import Pattern
from keras_varmion.files import require_memory

# Past this half-bandwidth a banded factorization loses to sparse LU in 2-D, and both lose to
# conjugate gradients in 3-D, where fill-in also takes gigabytes. Keys: dimension, symmetry.
_WIDEST_BAND = {(2, True): 450, (2, False): 250, (3, True): 280, (3, False): 280}
_LARGEST_BANDED = 100_000_000  # numbers
_ITERATIONS = 20_000


class LinearSolver:
    """Solves for the `free` nodes by banded Cholesky or LU, sparse LU, or an iteration."""

    def __init__(self, pattern: Pattern, free: Array, dimension: int) -> None:
        self._pattern = pattern
        graph = pattern.matrix(np.ones(len(pattern)))[free][:, free]
        orders = [free]
        if len(free):
            orders.append(free[reverse_cuthill_mckee(graph, symmetric_mode=True)])
        self._order = min(orders, key=self._bandwidth)
        self._band = band = self._bandwidth(self._order)
        self._kept, rows, columns = self._renumbered(self._order)
        if pattern.symmetric:
            self._height = band + 1
            self._places = np.minimum(rows, columns) * self._height + np.abs(rows - columns)
        else:
            self._height = 3 * band + 1
            self._places = columns * self._height + 2 * band + rows - columns
        narrow = band <= _WIDEST_BAND[dimension, pattern.symmetric]
        if narrow and self._height * len(free) <= _LARGEST_BANDED:
            self.method = "banded"
        else:
            self.method = "sparse" if dimension == 2 else "iterative"

    def __call__(self, entries: Array, load: Array) -> Array:
        """The solution at every node, zero where it is not free."""
        u = np.zeros(self._pattern.size)
        if len(self._order):
            solve = self._banded if self.method == "banded" else self._general
            u[self._order] = solve(entries, load[self._order])
        return u

    def _banded(self, entries: Array, load: Array) -> Array:
        flat = np.zeros(self._height * len(load))
        flat[self._places] = entries[self._kept]
        bands = flat.reshape(len(load), self._height).T
        if self._pattern.symmetric:
            *_, u, failed = lapack.dpbsv(bands, load, lower=1, overwrite_ab=1)
        else:
            *_, u, failed = lapack.dgbsv(self._band, self._band, bands, load, overwrite_ab=1)
        if failed:
            raise SolveError("The matrix is singular. Check the coefficients and the boundary.")
        return np.asarray(u)

    def _general(self, entries: Array, load: Array) -> Array:
        matrix = self._pattern.matrix(entries)[self._order][:, self._order]
        symmetric = self._pattern.symmetric
        if self.method == "iterative" and matrix.diagonal().all():
            iterate = linalg.cg if symmetric else linalg.bicgstab
            jacobi = sparse.diags_array(1 / matrix.diagonal())
            scale = np.abs(load).max() or 1.0  # BiCGSTAB takes a small load for a breakdown
            u, failed = iterate(matrix, load / scale, rtol=1e-12, maxiter=_ITERATIONS, M=jacobi)
            if not failed:
                return np.asarray(scale * u)
            require_memory(
                500 * len(load) ** (4 / 3),
                "The iterative solve did not converge, and a direct one",
                "Reduce the contrast of the coefficients, or improve the worst cells.",
            )
        try:
            factors = linalg.splu(
                matrix.tocsc(),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0 if symmetric else 0.1,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            raise SolveError(
                "The matrix is singular. Check the coefficients and the boundary."
            ) from None
        return np.asarray(factors.solve(load))

    def _renumbered(self, order: Array) -> tuple[Array, Array, Array]:
        """The entries between free nodes, and their rows and columns in `order`."""
        rank = np.full(self._pattern.size, -1)
        rank[order] = np.arange(len(order))
        rows, columns = rank[self._pattern.rows], rank[self._pattern.columns]
        kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        return kept, rows[kept], columns[kept]

    def _bandwidth(self, order: Array) -> int:
        _, rows, columns = self._renumbered(order)
        return int(np.abs(rows - columns).max(initial=0))
