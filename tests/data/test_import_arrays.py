import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from keras_varmion.data import import_data, write_results
from keras_varmion.errors import DataError, FileError, VarmionError, VarmionWarning


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[f"results/{name}"] = values


def save_mat73(path, arrays):
    """As MATLAB does: after a text block, with at least two axes, and those reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "runs.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "runs.h5": save_hdf5,
    "v5.mat": savemat,
    "v73.mat": save_mat73,
}


@pytest.fixture(params=SAVERS)
def save(request, tmp_path):
    def write(**arrays):
        SAVERS[request.param](tmp_path / request.param, arrays)
        return tmp_path / request.param

    return write


def test_obvious_names_need_no_options(save, runs, assert_runs):
    assert_runs(import_data(save(**vars(runs))))


def test_cells_make_a_mesh_whether_they_count_from_0_or_1(save, runs, mesh):
    for cells in (mesh.cells, mesh.cells.T + 1.0):
        data = import_data(save(k=runs.k, u=runs.u, coords=runs.points.T, triangles=cells))
        np.testing.assert_array_equal(data.mesh.cells, mesh.cells)


def test_samples_last_must_be_said(save, runs, assert_runs):
    x, y = runs.points.T
    path = save(k=runs.k.T, power=runs.power, u=runs.u.T, x=x, y=y)
    with pytest.raises(DataError, match="transposed.*--samples-last"):
        import_data(path)
    assert_runs(import_data(path, samples_last=True))


@pytest.mark.parametrize("form", ["axes", "grids", "listed", "stacked"])
@pytest.mark.parametrize("indexing", ["xy", "ij"])
def test_a_grids_values_stay_with_their_points(save, form, indexing):
    axes = np.linspace(0, 2, 5), np.linspace(0, 1, 4)
    x, y = np.meshgrid(*axes, indexing=indexing)
    order = "F" if save(x=x).suffix == ".mat" else "C"  # as X(:) and x.ravel() list them
    points = {
        "axes": {"x": axes[0], "y": axes[1]},
        "grids": {"X": x, "Y": y},
        "listed": {"points": np.column_stack([x.ravel(order), y.ravel(order)])},
        "stacked": {"grid": np.stack([x, y], axis=-1)},
    }[form]
    a = np.arange(1.0, 8)
    data = import_data(save(a=a, u=a[:, None, None] * (x + 10 * y), **points))
    np.testing.assert_allclose(data.solutions, a[:, None] * (data.points @ [1, 10]), rtol=1e-6)


@pytest.mark.parametrize("together", [True, False])
def test_each_sample_may_have_its_own_points(save, runs, together):
    points = runs.points * np.arange(1, 8)[:, None, None]
    arrays = {"points": points} if together else {"x": points[..., 0], "y": points[..., 1]}
    data = import_data(save(power=runs.power, u=runs.u, **arrays))
    np.testing.assert_allclose(data.points, points, rtol=1e-6)


def test_x_and_y_on_a_grid_are_the_input_and_the_solution(save, runs):
    with pytest.warns(VarmionWarning, match="regular 4 × 5 grid"):
        data = import_data(save(x=runs.k.reshape(7, 4, 5), y=runs.u.reshape(7, 4, 5)))
    np.testing.assert_allclose(data.solutions, runs.u, rtol=1e-6)
    assert (list(data.inputs), data.points[1].tolist()) == (["x"], [0, 0.25])


def test_options_name_what_is_not_obvious(save, runs):
    edge = runs.points[:5]
    path = save(a=runs.u, b=runs.k, q=runs.k[:, :5], q_points=edge, where=runs.points, t=[1, 2])
    data = import_data(path, solution=["A", "b"], inputs="q", loads="q", points="where")
    np.testing.assert_allclose(data.solutions[..., 1], runs.k, rtol=1e-6)
    np.testing.assert_array_equal(data.layout.input_points("q"), edge)
    assert data.layout.inputs["q"].load


def test_a_mesh_from_another_file_sets_the_order_of_the_points(runs, mesh, tmp_path, assert_runs):
    order = np.random.default_rng(0).permutation(20)
    shuffled = {"k": runs.k[:, order], "u": runs.u[:, order], "points": runs.points[order]}
    np.savez(tmp_path / "runs.npz", power=runs.power, **shuffled)
    mesh_file = write_results(tmp_path / "part.vtu", mesh, {"u": runs.u[:1]})
    assert_runs(import_data(tmp_path / "runs.npz", points=mesh_file))
    with pytest.raises(DataError, match="points of its own"):
        import_data(tmp_path / "runs.npz", points=runs.points * 1000)


def test_a_folder_of_npy_files_is_one_file_of_arrays(runs, tmp_path, assert_runs):
    for name, values in vars(runs).items():
        np.save(tmp_path / name, values)
    assert_runs(import_data(tmp_path))


def test_errors_list_the_names_found(save, runs):
    with pytest.raises(DataError, match="It holds a, b. Name it with --solution"):
        import_data(save(a=runs.k, b=runs.u, points=runs.points))
    with pytest.raises(DataError, match="no numbers called 'phi'.*It holds k, u"):
        import_data(save(k=runs.k, u=runs.u), solution="phi")
    with pytest.raises(DataError, match="Found no points.*It holds k, u.*--points"):
        import_data(save(k=runs.k, u=runs.u))
    with pytest.raises(DataError, match="'k' has 6 samples"):
        import_data(save(**vars(runs) | {"k": runs.k[:6]}))


@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_truncated_file_says_so(save, runs, kept):
    path = save(**vars(runs))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(FileError, match="truncated"):
        import_data(path)


def test_pickled_objects_are_never_loaded(runs, tmp_path, assert_runs):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.savez(tmp_path / "runs.npz", notes=np.array([Trap()]), **vars(runs))
    with pytest.warns(VarmionWarning, match="not being plain numbers: notes"):
        assert_runs(import_data(tmp_path / "runs.npz"))
    with pytest.raises(DataError, match="not read: notes"):
        import_data(tmp_path / "runs.npz", inputs="notes")
    assert not (tmp_path / "ran").exists()


def test_an_array_too_large_for_memory_is_refused_from_its_header(runs, tmp_path):
    np.savez(tmp_path / "runs.npz", k=runs.k, points=runs.points)
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 20)}
    with zipfile.ZipFile(tmp_path / "runs.npz", "a") as archive, archive.open("u.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(VarmionError, match="GB of memory"):
        import_data(tmp_path / "runs.npz")
