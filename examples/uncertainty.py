"""How likely is a plate to overheat? It writes out/uncertainty.png."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import keras_varmion as kv

LIMIT = 375  # K

problem = kv.problems.read(Path(__file__).with_name("plate") / "problem.toml")
model = kv.models.build("galerkin", problem.generate(200, workers=1))

# The source and the steel vary as the problem says. The copper has been measured.
result = kv.analysis.propagate(model, 20_000, inputs={"theta_copper": 380}, solves=500)
peak = result.quantities["peak"]
print(f"Mean peak temperature: {peak.mean} K")
print(
    f"Probability of passing {LIMIT} K, by the model: {peak.uncorrected.probability(above=LIMIT)}"
)
print(f"The same, allowing for the model's error: {peak.probability(above=LIMIT)}")

figure = Figure((10, 5.2), layout="constrained")
*maps, chart = figure.subplots(2, 2).ravel()
fields = {
    "Mean": result.mean,
    "Standard deviation": result.deviation,
    "99% quantile": result.quantile(0.99),
}
levels = np.arange(290, fields["99% quantile"].max() + 10, 10)
for axes, (title, field) in zip(maps, fields.items(), strict=True):
    style = {"cmap": "inferno", "levels": levels} if field is not result.deviation else {}
    drawn = axes.tricontourf(*model.points.T, problem.mesh.cells, field, **style)
    figure.colorbar(drawn, label="K")
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
chart.stairs(*peak.histogram(), fill=True)
chart.axvline(LIMIT, color="crimson")
title = f"Peak temperature: {peak.probability(above=LIMIT).value:.1%} above {LIMIT} K"
chart.set(title=title, xlabel="K", ylabel="probability density, 1/K")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/uncertainty.png", dpi=90)
