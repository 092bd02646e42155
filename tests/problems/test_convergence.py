"""Manufactured solutions, and answers known from elsewhere."""

import numpy as np
import pytest

import keras_varmion as kv
from keras_varmion.problems import AdvectionDiffusionReaction, Heat
from tests.fem.shapes import KINDS, error, warped

WAVE, TILT = np.array([1.3, -2.0, 0.9]), np.array([0.8, 0.3, -0.4])


def exact(x):
    return 0.5 + np.sin(x @ WAVE[: x.shape[1]] + 0.4)


def gradient(x):
    wave = WAVE[: x.shape[1]]
    return np.cos(x @ wave + 0.4)[:, None] * wave


def divergence(field, x, step=1e-5):
    shifts = step * np.eye(x.shape[1])
    return sum((field(x + e) - field(x - e))[:, i] for i, e in enumerate(shifts)) / (2 * step)


def conditions(theta, dimension):
    """Every kind of condition, with non-zero data from the exact solution."""

    def outflow(axis, sign):
        return lambda x: sign * theta(x) * gradient(x)[:, axis]

    boundary = {
        ("left", "bottom"): kv.Dirichlet(exact),
        "right": kv.Flux(outflow(0, 1)),
        "top": kv.Convection(h=3.0, ambient=lambda x: exact(x) + outflow(1, 1)(x) / 3),
    }
    if dimension == 3:
        boundary |= {"back": kv.Flux(outflow(2, -1)), "front": kv.Flux(outflow(2, 1))}
    return boundary


def rate(kind, pose):
    coarse = 3 if kind in ("tetra", "hexahedron") else 6
    meshes = [warped(kind, refinement) for refinement in (coarse, 2 * coarse)]
    errors = [error(mesh, pose(mesh).solve(), exact) for mesh in meshes]
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize("kind", KINDS)
def test_heat_converges_at_second_order(kind):
    def theta(x):
        return np.exp(x @ TILT[: x.shape[1]])

    def f(x):
        return -divergence(lambda y: theta(y)[:, None] * gradient(y), x)

    found = rate(kind, lambda mesh: Heat(mesh, theta, f, conditions(theta, mesh.dimension)))
    assert found == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_the_nonlinear_problem_converges_at_second_order(kind):
    def theta(x, u, grad_u):
        return 1 + x[:, 0] + u**2 + 0.1 * (grad_u**2).sum(axis=1)

    def a(x, u):
        return u[:, None] * TILT[: x.shape[1]]

    def exact_theta(x):
        return theta(x, exact(x), gradient(x))

    def f(x):
        diffusion = divergence(lambda y: exact_theta(y)[:, None] * gradient(y), x)
        return -diffusion + (a(x, exact(x)) * gradient(x)).sum(axis=1) + exact(x) ** 3

    def pose(mesh):
        boundary = conditions(exact_theta, mesh.dimension)
        return AdvectionDiffusionReaction(mesh, theta, a, "u^2", f, boundary)

    assert rate(kind, pose) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("equation", [Heat, AdvectionDiffusionReaction])
def test_the_centre_of_a_uniformly_heated_square(equation):
    mesh = kv.Mesh.rectangle((65, 49))
    u = equation(mesh, f=1.0, boundary={"all": kv.Dirichlet(0.0)}).solve()
    assert mesh.interpolate(u, [0.5, 0.5]) == pytest.approx(0.0736713532, abs=3e-5)


@pytest.mark.parametrize("equation", [Heat, AdvectionDiffusionReaction])
def test_nafems_t4(equation):
    mesh = kv.Mesh.rectangle((61, 101), size=(0.6, 1.0), cell="quad")
    boundary = {"bottom": kv.Dirichlet(100), ("right", "top"): kv.Convection(750, 0)}
    u = equation(mesh, theta=52, boundary=boundary).solve()
    assert mesh.interpolate(u, [0.6, 0.2]) == pytest.approx(18.25, abs=0.02)


@pytest.mark.parametrize("equation", [Heat, AdvectionDiffusionReaction])
@pytest.mark.parametrize("metre", [1, 1000])
def test_a_wall_of_two_materials_in_real_units(equation, metre):
    grid = kv.Mesh.rectangle((11, 3), size=(0.2 * metre, 0.05 * metre), cell="quad")
    steel = grid.points[grid.cells, 0].mean(axis=1) < 0.06 * metre
    regions = {"steel": np.flatnonzero(steel), "copper": np.flatnonzero(~steel)}
    problem = equation(
        kv.Mesh(grid.points, grid.cells, regions=regions),
        theta={"steel": 50 / metre, "copper": 400 / metre},
        boundary={"left": kv.Dirichlet(293), "right": kv.Convection(750 / metre**2, 500)},
    )
    flux = (500 - 293) / (0.06 / 50 + 0.14 / 400 + 1 / 750)
    expected = [293, 293 + flux * 0.06 / 50, 500 - flux / 750]
    np.testing.assert_allclose(problem.solve()[[0, 3, 10]], expected, rtol=1e-8)
    assert problem.baseline == 293 and problem.affine
