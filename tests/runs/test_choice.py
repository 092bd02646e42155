import numpy as np
import pytest

import keras_varmion as kv


@pytest.mark.parametrize("problem, expected", [("heat3", "galerkin"), ("eikonal", "varmion_c_pod")])
def test_with_an_equation(problem, expected):
    layout = kv.problems.named(problem).generate(1).layout
    assert kv.runs.recommend(layout).architecture == expected


@pytest.mark.parametrize(
    "inputs, loads, own_points, expected",
    [
        ("k", [], False, "spd"),
        ("kf", ["f"], False, "spd"),
        ("kf", [], False, "varmion_c_pod"),
        ("kf", ["k", "f"], False, "varmion"),
        ("kf", ["f"], True, "varmion"),
        ("kf", [], True, "deeponet"),
    ],
)
def test_with_data_alone(inputs, loads, own_points, expected):
    random = np.random.default_rng(0).random
    points = random((4, 20, 2) if own_points else (20, 2))
    data = kv.Dataset.from_arrays(
        {name: random((4, 20)) for name in inputs}, random((4, 20)), points, loads=loads
    )
    assert kv.runs.recommend(data.layout).architecture == expected
