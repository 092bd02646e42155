"""Files that other projects wrote."""

import numpy as np
import pytest

import keras_varmion as kv
from tests.fem.shapes import REFERENCE, linear_field_error, needs_reference

pytestmark = [needs_reference, pytest.mark.filterwarnings("ignore::keras_varmion.VarmionWarning")]


@pytest.mark.parametrize(
    ("file", "measure", "boundaries", "regions"),
    [
        ("annulus.msh", 0.735267104, "inter exter", "all"),
        ("insulated-2.2.msh", 27.854364, "convection", "wire insulation"),
        ("insulated-4.1.msh", 27.854364, "convection", "wire insulation"),
        ("interface.msh", 1, "interfacee", "both"),
        ("internal.msh", 1, "top bottom left right internal", "domain"),
        ("mixedtriquad.msh", 0.386444077, "boundary", "domain"),
        ("oriented_squares.msh", 1, "poly_exterior poly_box___background", "poly_box background"),
        ("quadratic_tri.msh", 0.775665717, "", ""),
        ("tagged_gmsh4.msh", 0.55, "tagged test", "all"),
        ("troublesome_mesh.vtk", 2.64, "", ""),
        ("abaqus_tri.inp", 4389.53227, "", ""),
        ("box.msh", 1, "front back top", "all"),
    ],
)
def test_meshes(file, measure, boundaries, regions):
    mesh = kv.Mesh.read(REFERENCE / "meshes" / file)
    assert mesh.measure == pytest.approx(measure, rel=1e-8)
    assert set(list(mesh.boundaries)[: len(boundaries.split())]) == set(boundaries.split())
    assert set(mesh.regions) == set(regions.split())
    assert linear_field_error(mesh) < 1e-11


def test_thermal_block():
    points, cells, parameters, snapshots = (
        np.load(REFERENCE / "thermal-block" / f"{name}.npy")
        for name in ("coord", "triangles", "mu", "snapshots")
    )
    core = np.linalg.norm(points.T[cells].mean(axis=1), axis=1) < 0.5
    regions = {"core": np.flatnonzero(core), "rest": np.flatnonzero(~core)}
    problem = kv.problems.Heat(
        kv.Mesh(points.T, cells, regions=regions),
        theta={"core": kv.Uniform(0.1, 10), "rest": 1},
        boundary={"bottom": kv.Flux(kv.Uniform(-1, 1)), "top": kv.Dirichlet(0)},
    )
    solutions = [problem.solve(theta_core=theta, eta=eta) for theta, eta in parameters]
    np.testing.assert_allclose(solutions, snapshots, rtol=0, atol=1e-10)
