import csv
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest

import keras_varmion as kv
from keras_varmion.data import write_results
from keras_varmion.errors import DataError, FileError


def test_one_sample_is_one_vtu(mesh, runs, tmp_path):
    path = write_results(tmp_path / "out.vtu", mesh, {"u": runs.u[:1]})
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_array_equal(meshio.read(path).point_data["u"], runs.u[0])


@pytest.mark.parametrize("name", ["out.vtu", "out.pvd"])
def test_several_samples_are_a_series(mesh, runs, tmp_path, name):
    v = np.stack([runs.u, runs.k], axis=-1)
    path = write_results(tmp_path / name, mesh, {"v": v})
    steps = [step.get("file") for step in ElementTree.parse(path).iter("DataSet")]
    assert steps == [f"out-000{i}.vtu" for i in range(7)]
    np.testing.assert_array_equal(meshio.read(tmp_path / steps[5]).point_data["v"], v[5])


@pytest.mark.parametrize("name", ["out.npz", "out.csv", ""])
def test_results_can_be_imported_again(mesh, runs, tmp_path, name):
    fields = {"k": runs.k, "u": runs.u}
    write_results(tmp_path / (name or "out.vtu"), mesh, fields)
    data = kv.data.import_data(tmp_path / name)
    np.testing.assert_allclose(data.solutions, runs.u, rtol=1e-6)
    np.testing.assert_allclose(data.inputs["k"], runs.k, rtol=1e-6)
    np.testing.assert_allclose(data.points, mesh.points, atol=1e-12)


def test_each_sample_may_have_its_own_points(runs, tmp_path):
    points, u = [runs.points[:9], runs.points], runs.u[:2]
    rows = np.loadtxt(
        write_results(tmp_path / "o.csv", points, {"u": u}), delimiter=",", skiprows=1
    )
    np.testing.assert_array_equal(rows[:, 3], [*u[0, :9], *u[1]])
    assert np.load(write_results(tmp_path / "o.npz", points, {"u": u}))["counts"].tolist() == [
        9,
        20,
    ]
    write_results(tmp_path / "o.vtu", points, {"u": u})
    assert len(meshio.read(tmp_path / "o-0000.vtu").points) == 9


def test_names_stay_text_and_never_replace_the_points(runs, tmp_path):
    fields = dict.fromkeys(["=1+1", " @a", 'b;=2,"c"', "x", "points", "file"], runs.u)
    with write_results(tmp_path / "out.csv", runs.points, fields).open() as file:
        header = next(csv.reader(file))
    assert header == ["sample", "x", "y", "'=1+1", "' @a", 'b;=2,"c"', "x_", "points", "file"]
    stored = np.load(write_results(tmp_path / "out.npz", runs.points, fields))
    assert [stored[name].shape for name in ("points", "points_", "file")] == [
        (20, 2),
        (7, 20),
        (7, 20),
    ]


def test_a_failed_write_keeps_the_old_file(runs, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(np, "savetxt", full)
    with pytest.raises(OSError, match="No space"):
        write_results(path, runs.points, {"u": runs.u})
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_wrong_suffixes_and_shapes_are_refused(mesh, runs, tmp_path):
    with pytest.raises(FileError, match=r"\.vtu, \.pvd, \.npz, \.csv"):
        write_results(tmp_path / "out.xlsx", mesh, {"u": runs.u})
    with pytest.raises(DataError, match=r"\(samples, 20\).*got \(20, 7\)"):
        write_results(tmp_path / "out.npz", mesh, {"u": runs.u.T})
    with pytest.raises(DataError, match="as many samples"):
        write_results(tmp_path / "out.npz", mesh, {"u": runs.u, "k": runs.k[:3]})
    assert list(tmp_path.iterdir()) == []
