"""A conductivity field from 100 noisy thermometers. It writes out/inversion.png."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import keras_varmion as kv

model = kv.zoo.galerkin_heat3_hard(pretrained=True)

# The experiment is simulated on a finer mesh than the model's, with 1% noise.
world = kv.problems.heat3_hard(65)
truth = world.draw(seed=1)
random = np.random.default_rng(1)
points = random.random((100, 2))
exact = world.mesh.interpolate(world.solve(**truth), points)
noise = 0.01 * np.sqrt(np.mean(exact**2))
readings = exact + noise * random.standard_normal(100)

known = {name: world.mesh.interpolate(values, model.points) for name, values in truth.items()}
theta = known.pop("theta")
result = kv.analysis.invert(model, points, readings, noise, known=known)
error = result.inputs["theta"] - theta
print(result)
print(f"Error of the conductivity: {np.linalg.norm(error) / np.linalg.norm(theta):.1%}")

figure = Figure((10, 5.6), layout="constrained")
grid = figure.subplots(2, 3).ravel()
whole = {"levels": np.linspace(0, 1, 11)}
small = {"levels": np.linspace(0, 0.1, 11), "cmap": "magma_r", "extend": "max"}
panels = [
    ("True conductivity", theta, whole),
    ("Recovered conductivity", result.inputs["theta"], whole),
    ("Its solution, and the thermometers", result.field, {"levels": 10, "cmap": "inferno"}),
    ("Error of the conductivity", np.abs(error), small),
    ("Twice the posterior deviation", 2 * result.deviations["theta"], small),
]
for axes, (title, field, style) in zip(grid, panels, strict=False):
    figure.colorbar(axes.tricontourf(*model.points.T, model.mesh.cells, field, **style))
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
grid[2].scatter(*points.T, s=12, color="white", edgecolors="black", linewidths=0.5)
grid[5].hist(result.residuals, bins=np.arange(-4, 4.1, 0.5))
grid[5].set(title="Reading less prediction", xlabel="in units of the noise", ylabel="readings")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/inversion.png", dpi=90)
