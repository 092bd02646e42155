"""θ from 100 readings with 1% noise, made on a finer mesh than galerkin_heat3_hard's.

KERAS_BACKEND=jax python benchmarks/inversion.py [CASES]
"""

import sys
import time
import warnings

import numpy as np

import keras_varmion as kv

SEED, READINGS, NOISE = 2024, 100, 0.01

model = kv.zoo.galerkin_heat3_hard(pretrained=True)
fine, weights = kv.problems.heat3_hard(65), model.layout.weights
prior_mean = fine.inputs["theta"].middle  # a field and its reflection in this are equally likely
warnings.simplefilter("ignore", kv.VarmionWarning)  # the table says the same

print("case  error  within 2σ  misfit  model's own  converged  explained  CPU s")
rows = []
for case in range(int(sys.argv[1]) if sys.argv[1:] else 20):
    truth, random = fine.draw(case, SEED), np.random.default_rng((case, SEED))
    points = random.random((READINGS, 2))
    exact = fine.mesh.interpolate(fine.solve(**truth), points)
    noise = NOISE * np.sqrt(np.mean(exact**2))
    readings = exact + noise * random.standard_normal(READINGS)
    known = {name: fine.mesh.interpolate(values, model.points) for name, values in truth.items()}
    theta = known.pop("theta")

    began = time.process_time()
    result = kv.analysis.invert(model, points, readings, noise, known=known)
    seconds = time.process_time() - began

    error = result.inputs["theta"] - theta
    sensed = {name: fine.mesh.interpolate(truth[name], at) for name, at in model.sensors.items()}
    own = model.mesh.interpolate(model.query(**sensed), points) - exact
    rows.append(
        (
            np.sqrt(weights @ error**2 / (weights @ (theta - prior_mean) ** 2)),
            weights @ (np.abs(error) <= 2 * result.deviations["theta"]),
            result.misfit,
            np.sqrt(np.mean(own**2)) / noise,
            result.converged,
            result.explained,
            seconds,
        )
    )
    print(f"{case:4}", *(f"{value:8.3f}" for value in rows[-1]), flush=True)
for summary in (np.mean, np.min, np.max):
    print(f"{summary.__name__:4}", *(f"{value:8.3f}" for value in summary(rows, axis=0)))
