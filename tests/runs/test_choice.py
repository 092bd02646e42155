import numpy as np
import pytest

import keras_varmion as kv


@pytest.mark.parametrize("problem, expected", [("heat3", "galerkin"), ("eikonal", "varmion_c_pod")])
def test_with_an_equation(problem, expected):
    layout = kv.problems.named(problem, nodes=6).generate(1).layout
    assert kv.runs.recommend(layout).architecture == expected


@pytest.mark.parametrize(
    "loads, own_points, expected",
    [
        (["f"], False, "spd"),
        (["k", "f"], False, "varmion"),
        (["f"], True, "varmion"),
        ([], True, "deeponet"),
    ],
)
def test_with_data_alone(loads, own_points, expected):
    random = np.random.default_rng(0).random
    points = random((4, 20, 2) if own_points else (20, 2))
    data = kv.Dataset.from_arrays(
        {"k": random(4), "f": random(4)}, random((4, 20)), points, loads=loads
    )
    assert kv.runs.recommend(data.layout).architecture == expected
