import numpy as np
import pytest

import keras_varmion as kv
from keras_varmion.errors import SolveError
from keras_varmion.fem import linear
from keras_varmion.fem.assembly import Pattern
from tests.fem.shapes import warped


def system(symmetric):
    pattern = Pattern(warped("tetra"), symmetric)
    generator = np.random.default_rng(0)
    entries = generator.uniform(-1, 0, len(pattern)) + 20 * (pattern.rows == pattern.columns)
    free = np.flatnonzero(np.arange(pattern.size) % 7)
    return pattern, free, entries, generator.normal(size=pattern.size)


@pytest.mark.parametrize("method", ["banded", "sparse", "iterative"])
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("scale", [1, 1e-20])
def test_each_method_agrees_with_a_dense_solve(method, symmetric, scale):
    pattern, free, entries, load = system(symmetric)
    solver = linear.LinearSolver(pattern, free, 3)
    solver.method = method
    expected = np.zeros(pattern.size)
    expected[free] = np.linalg.solve(pattern.matrix(entries).toarray()[free][:, free], load[free])
    np.testing.assert_allclose(solver(entries, scale * load) / scale, expected, atol=1e-11)


def test_a_stalled_iteration_falls_back_on_a_factorization(monkeypatch):
    pattern, free, entries, load = system(True)
    solver = linear.LinearSolver(pattern, free, 3)
    expected = solver(entries, load)
    monkeypatch.setattr(linear, "_ITERATIONS", 1)
    solver.method = "iterative"
    np.testing.assert_allclose(solver(entries, load), expected, atol=1e-13)


@pytest.mark.parametrize("method", ["banded", "sparse", "iterative"])
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_singular_matrix_is_an_error(method, symmetric):
    pattern, free, entries, load = system(symmetric)
    solver = linear.LinearSolver(pattern, free, 3)
    solver.method = method
    with pytest.raises(SolveError, match="singular"):
        solver(0 * entries, load)


@pytest.mark.parametrize(
    ("nodes", "symmetric", "method"),
    [
        ((129, 129), True, "banded"),
        ((260, 260), False, "sparse"),
        ((20, 20, 20), True, "iterative"),
    ],
)
def test_the_method_follows_the_bandwidth(nodes, symmetric, method):
    pattern = Pattern(kv.Mesh.rectangle(nodes), symmetric)
    assert linear.LinearSolver(pattern, np.arange(pattern.size), len(nodes)).method == method
