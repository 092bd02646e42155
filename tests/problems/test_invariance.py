"""A solution changes only as it should when the mesh or the loads change."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_varmion as kv
from keras_varmion.problems import AdvectionDiffusionReaction, Heat
from tests.fem.shapes import KINDS, warped

seeded = settings(max_examples=15, derandomize=True, deadline=None, database=None)
cases = {"kind": st.sampled_from(KINDS), "nonlinear": st.booleans(), "seed": st.integers(0, 999)}
MIRRORS = {"triangle": [1, 0, 2], "quad": [1, 0, 3, 2], "tetra": [1, 0, 2, 3]}
MIRRORS["hexahedron"] = [4, 5, 6, 7, 0, 1, 2, 3]


def solved(mesh, nonlinear, nodal, length=1.0):
    """The same physics in any unit of length."""
    boundary = {
        "left": kv.Dirichlet(nodal[0]),
        "top": kv.Flux(nodal[1] / length),
        "right": kv.Convection(2 / length, ambient=nodal[2]),
    }
    f = nodal[3] / length**2
    if not nonlinear:
        return Heat(mesh, {"near": 1 + nodal[4], "far": 5}, f, boundary).solve()
    a = [f"u / {length}", -1 / length, 0][: mesh.dimension]
    theta = {"near": "1 + u^2", "far": 5}
    return AdvectionDiffusionReaction(mesh, theta, a, 1 / length**2, f, boundary).solve()


def start(kind, nonlinear, seed):
    mesh, generator = warped(kind), np.random.default_rng(seed)
    nodal = generator.random((5, len(mesh.points)))
    return mesh, generator, nodal, solved(mesh, nonlinear, nodal)


@seeded
@given(**cases)
def test_renumbering(kind, nonlinear, seed):
    mesh, generator, nodal, u = start(kind, nonlinear, seed)
    nodes, cells = generator.permutation(len(u)), generator.permutation(len(mesh.cells))
    regions = {name: cells.argsort()[index] for name, index in mesh.regions.items()}
    other = kv.Mesh(mesh.points[nodes], nodes.argsort()[mesh.cells[cells]], regions=regions)
    np.testing.assert_allclose(solved(other, nonlinear, nodal[:, nodes]), u[nodes], atol=1e-8)


@seeded
@given(**cases)
def test_flipping_cells(kind, nonlinear, seed):
    mesh, generator, nodal, u = start(kind, nonlinear, seed)
    cells = mesh.cells.copy()
    for block in mesh.blocks:
        flip = generator.random(len(block.index)) < 0.5
        cells[block.index[flip], : block.nodes.shape[1]] = block.nodes[flip][
            :, MIRRORS[block.kind.name]
        ]
    other = kv.Mesh(mesh.points, cells, regions=mesh.regions)
    np.testing.assert_allclose(solved(other, nonlinear, nodal), u, atol=1e-8)


@seeded
@given(**cases, shift=st.floats(-1e4, 1e4), power=st.integers(-6, 6))
def test_moving_and_rescaling(kind, nonlinear, seed, shift, power):
    mesh, generator, nodal, u = start(kind, nonlinear, seed)
    points = 10.0**power * (mesh.points + shift * generator.random(mesh.dimension))
    other = kv.Mesh(points, mesh.cells, regions=mesh.regions)
    np.testing.assert_allclose(solved(other, nonlinear, nodal, 10.0**power), u, atol=1e-7)


def test_heat_is_linear_in_its_loads():
    problem = kv.problems.heat3_hard(9)
    one, two = ({k: v.astype(float) for k, v in problem.draw(i).items()} for i in (0, 1))
    two["theta"] = one["theta"]
    mixed = one | {name: 3 * one[name] - 7 * two[name] for name in ("f", "eta")}
    expected = 3 * problem.solve(**one) - 7 * problem.solve(**two)
    np.testing.assert_allclose(problem.solve(**mixed), expected, rtol=0, atol=1e-12)
    assert not problem.solve(theta=one["theta"], f=0, eta=0).any() and not problem.affine


@pytest.mark.parametrize("name", ["eikonal", "adr"])
def test_zero_data_give_zero(name):
    problem = kv.problems.named(name, 7)
    assert not problem.solve(**dict.fromkeys(problem.inputs, 0.0)).any()
