import numpy as np
import pytest

import keras_varmion as kv
from keras_varmion.problems.problem import Problem
from keras_varmion.problems.refined import Refined


@pytest.mark.parametrize("equation", ["Heat", "AdvectionDiffusionReaction"])
def test_every_kind_of_value_carries_over(holed, equation):
    def problem(mesh):
        copper = np.isin(np.arange(len(mesh.cells)), mesh.regions["copper"])
        return getattr(kv.problems, equation)(
            mesh,
            theta={"copper": kv.Uniform(0.3, 0.4), "steel": kv.RandomField(60, (0.02, 0.06))},
            f=kv.PerCell(1e-3 * copper),
            boundary={
                "left": kv.Dirichlet(300 + mesh.points[:, 1]),
                ("top", "bottom"): kv.Convection("1e-3 * (2 + sin(x / 9))", 293),
                "right": kv.Flux(lambda x: 1e-2 * np.cos(x[:, 1] / 7)),
            },
        )

    def sample(mesh):
        return {"theta_copper": np.array([0.35]), "theta_steel": mesh.points[:, 0] * 7e-5}

    fine = holed.refined()
    np.testing.assert_allclose(
        Refined(problem(holed)).solve_sample(sample(holed)), problem(fine).solve(**sample(fine))
    )


def test_a_function_that_was_stored_by_its_values_is_refused(holed):
    problem = kv.problems.Heat(holed, f=lambda x: x[:, 0], boundary={"left": kv.Dirichlet(0)})
    with pytest.raises(kv.errors.ProblemError, match="as a formula"):
        Refined(Problem.from_json(problem.to_json(), holed))
