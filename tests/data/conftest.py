from types import SimpleNamespace

import numpy as np
import pytest

import keras_varmion as kv


@pytest.fixture(scope="session")
def mesh():
    """Twenty nodes, graded in x."""
    grid = kv.Mesh.rectangle((5, 4))
    return kv.Mesh(grid.points ** [2, 1] * [2, 1], grid.cells)


@pytest.fixture(scope="session")
def problem(mesh):
    return kv.problems.Heat(
        mesh,
        theta=kv.RandomField(0.4, (0.5, 2)),
        f=kv.Uniform(1, 3),
        boundary={"left": kv.Dirichlet(0.0)},
    )


@pytest.fixture
def runs(mesh):
    """Seven simulations: a field k, a scalar power and the solution u."""
    generator = np.random.default_rng(0)
    return SimpleNamespace(
        points=mesh.points,
        k=1 + generator.random((7, 20)).round(5),
        power=1000.25 * np.arange(1, 8),
        u=generator.normal(size=(7, 20)).round(5),
    )


@pytest.fixture
def assert_runs(runs):
    def check(data):
        assert sorted(name.lower() for name in data.inputs) == ["k", "power"]
        inputs = {name.lower(): values for name, values in data.inputs.items()}
        np.testing.assert_allclose(inputs["k"], runs.k, rtol=1e-6)
        np.testing.assert_allclose(inputs["power"], runs.power[:, None], rtol=1e-6)
        np.testing.assert_allclose(data.solutions, runs.u, rtol=1e-6)
        np.testing.assert_allclose(data.points, runs.points, atol=1e-6)

    return check


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr("keras_varmion.data.storage._SHARD_SAMPLES", 4)


@pytest.fixture
def free_memory(monkeypatch):
    def limit(size):
        monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=size))

    return limit
