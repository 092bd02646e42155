import json
import re
import runpy
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest

import keras_varmion as kv
from keras_varmion.cli import main
from keras_varmion.errors import FileError, ModelError
from keras_varmion.exporting import converters, graph, translation, writing
from keras_varmion.models.ranges import note_ranges


def opened(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(path, options)


def metadata(session):
    return {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}


def shaken(model):
    """With no weight left at zero, where a converter could leave it out unnoticed."""
    random = np.random.default_rng(0)
    for weight in model.trainable_weights:
        values = weight.numpy()
        weight.assign(values + 0.1 * (values.std() or 1) * random.normal(size=values.shape))
    return model


def assert_agrees(model, inputs, path):
    """On real samples, apart from the export's own check. It returns the file's session."""
    assert kv.export(model, path).difference < 1e-4
    onnx.checker.check_model(path, full_check=True)
    session, expected = opened(path), model.predict(inputs)
    rise = np.abs(expected - model.layout.baseline).max(axis=(0, 1))
    for count in (1, len(expected)):
        (found,) = session.run(None, {name: x[:count] for name, x in inputs.items()})
        assert found.shape == expected[:count].shape
        assert (np.abs(found - expected[:count]) <= 1e-4 * rise).all()
    return session


@pytest.fixture(scope="module")
def kelvin(holed):
    """A logarithmic field, scalars, a fixed wall temperature and a random ambient one."""
    problem = kv.problems.Heat(
        holed,
        theta=kv.RandomField(60, (0.02, 0.4), log=True),
        f=kv.Uniform(1e-4, 5e-4),
        boundary={
            "left": kv.Dirichlet(293.0),
            "right": kv.Convection(kv.Uniform(1e-3, 3e-3), kv.Uniform(295, 310)),
        },
    )
    return problem.generate(80, workers=1)


@pytest.fixture(scope="module")
def imported():
    """Two components of unlike size, and names that the graph might have wanted for itself."""
    random = np.random.default_rng(0)
    points = random.random((45, 2)) * (30, 20)
    inputs = {
        "u": np.exp(3 * random.normal(size=(60, 2)) @ points.T / 30),
        "t0": random.uniform(1, 2, 60),
        "Wärme / m²": random.random((60, 3)) * (1, 1e3, 1e-3),
    }
    rise = np.tanh(np.log(inputs["u"])) * inputs["t0"][:, None]
    u = np.stack([1e-6 * rise, 300 + 9 * rise**2], axis=-1)
    return kv.Dataset.from_arrays(inputs, u, points, loads=["t0"])


@pytest.fixture(scope="module")
def small(kelvin):
    return shaken(kv.models.build("deeponet", kelvin, latent=7, sensors=20, hidden=(9,)))


@pytest.mark.parametrize(
    "architecture, options",
    [
        pytest.param("varmion", {"trunk": "rbf"}, marks=pytest.mark.every_backend),
        ("varmion_nonlinear", {"trunk": "narrow_rbf", "activation": "swish"}),
        ("varmion_c", {"trunk": "mlp", "activation": "gelu"}),
        ("deeponet", {"hidden": ()}),
        ("mionet", {}),
        ("varmion_c_pod", {"width": 12, "blocks": 2}),
        ("spd", {"width": 6}),
        ("galerkin", {}),
    ],
)
def test_every_architecture(architecture, options, slab_data, tmp_path):
    model = kv.models.build(architecture, slab_data[0][:80], latent=11, sensors=20, **options)
    model = model if architecture == "galerkin" else shaken(model)
    assert_agrees(model, slab_data[2][:7].sense(model.sensors), tmp_path / "m.onnx")


@pytest.mark.parametrize(
    "architecture", ["varmion", "spd", pytest.param("galerkin", marks=pytest.mark.every_backend)]
)
def test_lifts_and_scalars_in_kelvin_at_other_points(architecture, kelvin, tmp_path):
    model = kv.models.build(architecture, kelvin, latent=9, sensors=20)
    model = model if architecture == "galerkin" else shaken(model)
    points = [[523.0, -31.0], [671.0, 44.0], [560.0, 3.5]]
    session = assert_agrees(model.at(points), kelvin[:7].sense(model.sensors), tmp_path / "m.onnx")
    stored = metadata(session)
    assert (stored["format_version"], stored["points"], stored["baseline"]) == (1, points, [293])
    inputs = {entry.pop("name"): entry for entry in stored["inputs"]}
    assert list(inputs) == [entry.name for entry in session.get_inputs()] == list(model.sensors)
    assert inputs["theta"]["sensors"] == model.sensors["theta"].tolist()
    assert inputs["f"] == {"size": 1, "sensors": None, "range": [1e-4, 5e-4], "positive": False}


@pytest.mark.parametrize("trunk, ranges", [("rbf", False), ("pod", True)])
def test_imported_data_with_components_and_awkward_names(trunk, ranges, imported, tmp_path):
    model = shaken(kv.models.build("deeponet", imported, latent=6, trunk=trunk, hidden=(8,)))
    if ranges:
        note_ranges(model.interface, imported)
    session = assert_agrees(model, imported[:7].sense(model.sensors), tmp_path / "m.onnx")
    assert [entry.name for entry in session.get_inputs()] == ["u", "t0", "Wärme / m²"]
    assert session.get_outputs()[0].name == metadata(session)["output"] == "u_"


@pytest.mark.parametrize("trunk, components", [("rbf", (2,)), ("mlp", ())])
def test_samples_with_their_own_points(trunk, components, tmp_path):
    random = np.random.default_rng(0)
    points, a = random.random((30, 17, 3)) * (5, 3, 2) + 40, random.uniform(1, 2, 30)
    u = np.sin(points[..., :2] * a[:, None, None])
    data = kv.Dataset.from_arrays({"a": a}, u if components else u[..., 0], points)
    shaken(kv.models.build("deeponet", data, latent=6, trunk=trunk)).save(tmp_path / "m.keras")
    model, path = kv.load(tmp_path / "m.keras"), tmp_path / "m.onnx"
    inputs = data[:4].sense(model.sensors) | {"points": points[:4, :9].astype(np.float32)}
    session = assert_agrees(model, inputs, path)
    assert metadata(session)["points"] is None
    inputs["points"][0, 3, 1] = np.nan
    assert np.isnan(session.run(None, inputs)[0][0]).all()
    fixed = kv.export(model.at(points[3, :5]), path)
    assert fixed.inputs == {"a": ("batch", 1)}
    assert fixed.outputs == {"u": ("batch", 5, *components)}


def test_an_input_that_keras_refuses_gives_nan(small, kelvin, tmp_path):
    inputs = kelvin[:5].sense(small.sensors)
    inputs["theta"][0, 3], inputs["f"][1], inputs["f"][2] = 0, np.nan, np.inf
    inputs[next(name for name in inputs if name.startswith("h"))][3] = -1e-3
    (u,) = opened(kv.export(small, tmp_path / "m.onnx").path).run(None, inputs)
    assert np.isnan(u[:4]).all()
    assert np.isfinite(u[4]).all()


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x * 1.01,
        lambda x: x * np.nan,
        lambda x: x.op("ReduceMean", axes=[0]) * x.ones(),  # right for a batch of one
        lambda x: x * (x.ones().sum(0) - 1.0).op("Sign"),  # right for any other
    ],
    ids=["one percent", "nan", "in a batch", "alone"],
)
def test_the_check_fails_and_keeps_the_older_file(fault, small, tmp_path, monkeypatch):
    right = converters.CONVERTERS[kv.layers.MLPBranch]
    monkeypatch.setitem(converters.CONVERTERS, kv.layers.MLPBranch, lambda *a: fault(right(*a)))
    (path := tmp_path / "m.onnx").write_text("older")
    with pytest.raises(ModelError, match="differs from Keras"):
        kv.export(small, path)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "older")]


def test_kelvin_hides_no_fault(small, tmp_path, monkeypatch):
    predict = small.predict
    monkeypatch.setattr(small, "predict", lambda x: predict(x) * 1.0005)
    with pytest.raises(ModelError, match="differs from Keras"):
        kv.export(small, tmp_path / "m.onnx")


def test_a_rise_that_single_precision_barely_resolves_draws_a_warning(tmp_path, monkeypatch):
    boundary = {"left": kv.Dirichlet(293.0)}
    mesh, f = kv.Mesh.rectangle((9, 7)), kv.RandomField(0.3, (0, 0.01))
    data = kv.problems.Heat(mesh, theta=1.0, f=f, boundary=boundary).generate(40, workers=1)
    model = kv.models.build("deeponet", data, latent=5, hidden=())
    predict = model.predict  # as a backend that rounds the other way would give it
    monkeypatch.setattr(model, "predict", lambda x: np.nextafter(predict(x), np.float32(0)))
    with pytest.warns(kv.VarmionWarning, match="agree to rounding"):
        assert kv.export(model, tmp_path / "m.onnx").difference > 1e-3


def test_a_model_that_gives_nan_is_refused(kelvin, tmp_path):
    model = kv.models.build("deeponet", kelvin, latent=3, sensors=20, hidden=())
    model.trunk.table.assign(model.trunk.table * np.nan)
    with pytest.raises(ModelError, match="no finite result for ordinary inputs"):
        kv.export(model, tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_too_large_a_table_is_refused_before_any_work(small, tmp_path, monkeypatch):
    monkeypatch.setattr(graph, "MOST_BYTES", 4 * len(small.points) * small.latent - 1)
    monkeypatch.setattr(translation, "walked", None)
    with pytest.raises(ModelError, match="holds at most.*--points"):
        kv.export(small, tmp_path / "m.onnx")


def test_wrong_arguments(small, tmp_path, monkeypatch):
    with pytest.raises(FileError, match=r"ends in \.onnx"):
        kv.export(small, tmp_path / "m.keras")
    with pytest.raises(ModelError, match="kv.load"):
        kv.export("m.keras", tmp_path / "m.onnx")
    monkeypatch.setattr(writing, "find_spec", lambda name: None if name == "onnxruntime" else 1)
    with pytest.raises(kv.VarmionError, match=r'needs onnxruntime.*pip install ".\[onnx\]"'):
        kv.export(small, tmp_path / "m.onnx")


def test_the_command_takes_a_run_folder_and_points(small, tmp_path, capsys):
    small.save(tmp_path / "run" / "model.keras")
    (points := tmp_path / "points.csv").write_text("x,y,z\n523,-31,0\n671,44,0\n")
    out = tmp_path / "new" / "m.onnx"
    main(["export", str(tmp_path / "run"), "--out", str(out), "--points", str(points)])
    assert "u: float32 (batch, 2)" in capsys.readouterr().out
    assert metadata(opened(out))["points"] == [[523, -31], [671, 44]]


def test_the_example_runs_as_it_is(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(Path(__file__).parents[2] / "examples" / "export.py")
    error = re.search(r"finite elements: ([\d.]+)%", capsys.readouterr().out)[1]
    assert float(error) < 1
    assert (tmp_path / "out/export/export.png").exists()
