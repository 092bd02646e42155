import re

import numpy as np
import pytest

import keras_varmion as kv
from keras_varmion.errors import ModelError
from keras_varmion.tuning import Facts, count, match

ARCHITECTURES = list(kv.tuning.MATCHED)


@pytest.fixture(scope="module")
def data_sets(slab_data, holed):
    walls = {"left": kv.Dirichlet(293.0), "right": kv.Convection(kv.Uniform(1, 2), 280.0)}
    theta = {"steel": kv.RandomField(60, (10, 50)), "copper": 400.0}
    kelvin = kv.problems.Heat(holed, theta, kv.Uniform(0, 1, "power"), walls).generate(80)
    slab = slab_data[0]
    pair = np.stack([slab.solutions, slab.solutions**2], axis=-1)
    arrays = kv.Dataset.from_arrays(slab.inputs, pair, slab.points, loads=("f",))
    return {"square": kv.problems.heat3(26).generate(150), "kelvin": kelvin, "arrays": arrays}


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("name, budget", [("square", 23_065), ("kelvin", 4000), ("arrays", 60_000)])
def test_a_built_model_is_on_budget(architecture, name, budget, data_sets):
    model = match(architecture, data_sets[name], parameters=budget)
    assert model.trainable_count == pytest.approx(budget, rel=0.02)
    assert model.interface.architecture == architecture


@pytest.mark.parametrize("name", ["square", "kelvin", "arrays"])
@pytest.mark.parametrize(
    "architecture, options",
    [
        ("varmion", {"trunk": "rbf", "stem": [7, 72], "grid": [3, 3, 8]}),
        ("varmion_c", {"trunk": "mlp", "trunk_width": 6, "hidden": [9, 4]}),
        ("deeponet", {"trunk": "pod", "hidden": [5, 8, 3]}),
        ("mionet", {"trunk": "narrow_rbf", "hidden": [13]}),
        ("spd", {"width": 5}),
    ],
)
def test_the_formula_is_exact(architecture, options, name, data_sets):
    data, options = data_sets[name], options | {"latent": 11}
    if architecture == "varmion":
        options["stages"] = [[5, 2, 2], [3, 3, 1], [1, 2, 2]]
    built = kv.models.build(architecture, data, **options)
    assert count(architecture, Facts(data), **options) == built.trainable_count


def test_the_formula_gives_the_published_counts():
    data = kv.problems.heat3().generate(2)
    for name, published in (("varmion_heat3", 23_065), ("deeponet_heat3", 24_543)):
        entry = kv.zoo.entry(name)
        assert count(entry.architecture, Facts(data, entry.sensors()), **entry.options) == published


def test_a_shape_that_is_asked_for_is_kept(slab_data):
    model = match("deeponet", slab_data[0], 30_000, latent=17, trunk="mlp", depth=3, taper=0.5)
    first, _, last, latent = model.branch.layers[-1].widths
    assert (latent, last / first) == (17, pytest.approx(0.5, abs=0.06))
    assert model.trainable_count == pytest.approx(30_000, rel=0.02)


@pytest.mark.parametrize("architecture", ["varmion", "mionet"])
def test_a_linear_model_is_sized_by_its_basis(architecture):
    source, walls = kv.RandomField(0.3, (0, 1)), {"all": kv.Dirichlet(0.0)}
    data = kv.problems.Heat(kv.Mesh.rectangle((15, 11)), f=source, boundary=walls).generate(20)
    assert match(architecture, data, 20_000).trainable_count == pytest.approx(20_000, rel=0.02)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_a_budget_out_of_reach_names_a_range_that_is_in_reach(architecture, slab_data):
    for budget in (10**12, 10):
        with pytest.raises(ModelError, match="are in reach") as caught:
            match(architecture, slab_data[0], budget)
    least = int(re.search(r": ([\d,]+) to", str(caught.value))[1].replace(",", ""))
    assert match(architecture, slab_data[0], least).trainable_count <= 1.02 * least
    with pytest.raises(ModelError, match=f"{least:,} to"):
        match(architecture, slab_data[0], int(0.97 * least))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"architecture": "galerkin"}, "Choose from: varmion"),
        ({"parameters": 2.5e4}, "whole number"),
        ({"trunk": "rbg"}, "Did you mean 'rbf'"),
        ({"taper": 0}, "ratio of widths"),
        ({"data": "heat3"}, "Expected a Dataset"),
    ],
)
def test_mistakes(arguments, message, slab_data):
    with pytest.raises(ModelError, match=message):
        match(**{"architecture": "deeponet", "data": slab_data[0], "parameters": 9000} | arguments)
