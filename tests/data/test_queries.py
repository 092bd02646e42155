import numpy as np
import pytest

import keras_varmion as kv
from keras_varmion.data import read_query, write_results
from keras_varmion.errors import DataError

SENSORS = {"k": np.array([[0.3, 0.9], [1.7, 0.2], [2, 1], [0.1, 0.1]]), "mu": np.zeros((2, 2))}
MU = np.arange(14.0).reshape(7, 2)


def linear(points):
    return np.arange(1, 8)[:, None] * (6 + 2 * points[:, 0] - 5 * points[:, 1])


@pytest.fixture
def data(mesh, runs):
    return kv.Dataset.from_arrays({"k": linear(mesh.points), "mu": MU}, runs.u, mesh)


@pytest.fixture
def read(data, tmp_path):
    def save_and_read(sensors=SENSORS, given=None, **arrays):
        np.savez(tmp_path / "in.npz", **{"mu": MU} | arrays)
        return read_query(tmp_path / "in.npz", sensors, data.layout, given=given).readings

    return save_and_read


def assert_sensed(readings, rows=slice(None)):
    np.testing.assert_allclose(readings["k"], linear(SENSORS["k"])[rows], rtol=1e-5)
    np.testing.assert_array_equal(readings["mu"], MU[rows])


def test_sensor_values_and_whole_fields_give_the_same_readings(read, mesh):
    other = kv.Mesh.rectangle((6, 3), size=(2, 1)).points
    assert_sensed(read(k=linear(SENSORS["k"])))
    assert_sensed(read(K=linear(mesh.points)))
    assert_sensed(read(k=linear(mesh.points).reshape(7, 4, 5)))
    assert_sensed(read(k=linear(other), points=other))
    assert_sensed(read(k=linear(other), k_points=other, points=mesh.points))
    assert_sensed(read(k=linear(SENSORS["k"][::-1]), points=SENSORS["k"][::-1]))
    assert_sensed(read(k=linear(mesh.points)[3], mu=MU[3]), [3])


@pytest.mark.parametrize("name", ["in.csv", "in.vtu"])
def test_fields_on_another_mesh_are_interpolated(data, tmp_path, name):
    other = kv.Mesh.rectangle((6, 3), size=(2, 1))
    write_results(tmp_path / name, other, {"k": linear(other.points)[2:3]})
    assert_sensed(read_query(tmp_path / name, SENSORS, data.layout, {"mu": MU[2]}).readings, [2])


def test_a_data_set_and_a_wide_table_are_read(data, tmp_path):
    data.save(tmp_path / "data")
    assert_sensed(read_query(tmp_path / "data", SENSORS, data.layout).readings)
    table = np.column_stack([MU, linear(SENSORS["k"])])
    np.savetxt(tmp_path / "in.csv", table, delimiter=",", header="mu1,mu2,k_0,k_1,k_2,k_3")
    assert_sensed(read_query(tmp_path / "in.csv", SENSORS, data.layout).readings)


def test_a_field_as_long_as_the_sensors_is_never_guessed(read, mesh):
    field, sensors = linear(mesh.points), SENSORS | {"k": mesh.points[::-1]}
    with pytest.raises(DataError, match="--given sensors or --given fields"):
        read(sensors, k=field)
    np.testing.assert_allclose(read(sensors, "sensors", k=field)["k"], field, 1e-6)
    np.testing.assert_allclose(read(sensors, "fields", k=field)["k"], field[:, ::-1], 1e-6)
    np.testing.assert_allclose(
        read(sensors, k=field, points=mesh.points)["k"], field[:, ::-1], 1e-6
    )
    np.testing.assert_allclose(read(SENSORS | {"k": mesh.points}, k=field)["k"], field, 1e-6)


def test_points_in_other_units_draw_a_notice(read, mesh):
    with pytest.warns(kv.VarmionWarning, match="1e.03 times.*units"):
        read(k=linear(mesh.points), points=1000 * mesh.points)


def test_a_number_stands_for_a_uniform_field(data, tmp_path):
    def read(text):
        (tmp_path / "in.csv").write_text(text)
        return read_query(tmp_path / "in.csv", SENSORS, data.layout, {"mu": [8, 9]}).readings

    assert read("k\n2\n3\n")["k"].tolist() == [[2] * 4, [3] * 4]
    assert read("k\n2\n3\n")["mu"].tolist() == [[8, 9]] * 2
    with pytest.raises(DataError, match="could be one field"):
        read("k\n2\n3\n4\n5\n")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"theta": np.ones((7, 4))}, "reads 'k'.*It holds mu, theta.*--set k="),
        ({"k": np.ones((7, 5))}, r"\(samples, 4\).*\(samples, 20\).*got \(7, 5\)"),
        ({"k": np.ones(7)}, r"got \(7,\)"),
        ({"k": np.ones((20, 7))}, "transposed"),
        ({"k": np.ones((6, 4))}, "differ in their number of samples"),
        ({"k": np.ones((7, 4)), "mu": np.ones((7, 3))}, r"\(samples, 2\)"),
        ({"k": np.where(np.eye(7, 4, -5), np.nan, 1)}, "NaN in sample 5"),
        ({"k": np.ones((7, 3)), "points": np.eye(3, 2)}, "does not cover the model's sensors"),
    ],
)
def test_inputs_that_do_not_fit_are_refused(read, arrays, message):
    with pytest.raises(DataError, match=message):
        read(**arrays)


@pytest.mark.parametrize(
    ("constants", "message"),
    [
        ({"k": 1}, "also reads mu"),
        ({"kk": 1}, "Did you mean 'k'"),
        ({"mu": 1}, "2 finite numbers"),
        ({"k": np.nan}, "one finite number"),
    ],
)
def test_constants_that_do_not_fit_are_refused(data, constants, message):
    with pytest.raises(DataError, match=message):
        read_query(None, SENSORS, data.layout, constants)
