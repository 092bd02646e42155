import json
import zipfile

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import keras_varmion as kv
from keras_varmion.errors import DataError, FileError, MeshError, VarmionWarning


@pytest.fixture(scope="module")
def model(slab_data):
    return kv.models.build(
        "varmion", slab_data[0], latent=12, trunk="rbf", sensors={"theta": 24, "f": 24, "eta": 5}
    )


@pytest.fixture
def readings(model, slab_data):
    return slab_data[2][:7].sense(model.sensors)


def close(found, expected):
    assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.every_backend
def test_every_way_of_predicting_agrees(model, readings, slab_data):
    u = model.predict(readings)
    assert u.shape == (7, 13 * 9)
    close(model.predict(dict(reversed(readings.items())), batch_size=3), u)
    close(keras.ops.convert_to_numpy(model(readings)), u)
    close(model.query(**{name: values[4] for name, values in readings.items()}), u[4])
    close(model.predict(kv.data.pipeline(slab_data[2][:7], model, 4, shuffle=False)), u)
    close(model.at(model.points[[5, 90, 31]]).predict(readings), u[:, [5, 90, 31]])
    own = np.stack([model.points[i : i + 4] for i in range(7)])
    close(model.predict(readings | {"points": own}), np.stack([u[i, i : i + 4] for i in range(7)]))


def test_a_model_at_other_points_shares_its_weights_and_saves_them(model, readings, tmp_path):
    elsewhere = model.at([(0.31, 1.7), (2.9, 0.05)])
    assert all(a is b for a, b in zip(model.weights, elsewhere.weights, strict=True))
    elsewhere.save(tmp_path / "m.keras")
    loaded = kv.load(tmp_path / "m.keras")
    close(loaded.predict(readings), elsewhere.predict(readings))
    close(loaded.at(model.points).predict(readings), model.predict(readings))
    with pytest.raises(MeshError, match=r"Point 1, \(3.2, 1\), is outside"):
        model.at([(1, 1), (3.2, 1)])


def poisoned(values, number):
    values = values.copy()
    values[5, 2] = number
    return values


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda x: {"theta": x["theta"], "f": x["f"]}, r"'eta' is missing.*'eta': \(samples, 5\)"),
        (lambda x: x | {"thetta": x["theta"]}, "Unknown input 'thetta'. Did you mean 'theta'"),
        (lambda x: x | {"f": x["f"][:, :9]}, r"f of shape \(samples, 24\); got \(7, 9\)"),
        (lambda x: x | {"f": x["f"].T}, "transposed"),
        (lambda x: x | {"f": x["f"][:3]}, "same number of samples"),
        (lambda x: x | {"f": poisoned(x["f"], np.nan)}, "f holds NaN in sample 5"),
        (lambda x: x | {"theta": poisoned(x["theta"], 0)}, "theta must be positive, but sample 5"),
        (lambda x: list(x.values()), "as a dict"),
    ],
)
def test_bad_readings_are_named(model, readings, change, message):
    with pytest.raises(DataError, match=message):
        model.predict(change(readings))


def test_values_outside_the_training_range_warn_once(recwarn):
    model = kv.zoo.deeponet_heat3(pretrained=True)
    model.query(theta=0.99, f=0.02, eta=-1)
    assert not [w for w in recwarn if w.category is VarmionWarning]
    model.query(theta=0.5, f=3, eta=0)
    model.query(theta=0.5, f=4, eta=0)
    (warning,) = (w for w in recwarn if w.category is VarmionWarning)
    assert str(warning.message).startswith("f spans 3 to 3, outside the range")


def test_damaged_foreign_and_newer_files_say_so(model, tmp_path):
    whole, other = tmp_path / "whole.keras", tmp_path / "other.keras"
    model.save(whole)
    other.write_bytes(whole.read_bytes()[:-200])
    with pytest.raises(FileError, match="truncated or damaged"):
        kv.load(other)
    with zipfile.ZipFile(whole) as old, zipfile.ZipFile(other, "w") as new:
        config = json.loads(old.read("config.json"))
        config["config"]["version"] = 99
        new.writestr("config.json", json.dumps(config))
    with pytest.raises(FileError, match="format version 99"):
        kv.load(other)
    keras.Sequential([keras.Input((2,)), keras.layers.Dense(1)]).save(other)
    with pytest.raises(FileError, match="holds a Sequential"):
        kv.load(other)
    with pytest.raises(FileNotFoundError):
        kv.load(tmp_path / "absent.keras")


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    path = tmp_path / "m.keras"
    path.write_bytes(b"old")

    def fail(self, target, **_):
        target.write_bytes(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(keras.Model, "save", fail)
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("m.keras", b"old")]
