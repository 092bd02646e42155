"""A 3-D bracket from its problem file, and a sweep of its cooling. It writes to out/bracket."""

from pathlib import Path

import numpy as np

import keras_varmion as kv

plan = kv.runs.Plan(problem=str(Path(__file__).with_name("problem.toml")), samples=300)
metrics = kv.runs.run(plan, "out/bracket")
print(f"Mean error of the temperature rise: {metrics['rise_error_mean']:.3%}")

model = kv.load("out/bracket/model.keras")
h = np.linspace(10, 100, 10)
flux = np.full((len(h), len(model.sensors["eta"])), 5e4)
u = model.predict({"theta": np.full(len(h), 170), "eta": flux, "h": h})
print(f"The peak falls from {u[0].max():.1f} K to {u[-1].max():.1f} K as h goes from 10 to 100")
print("Open", kv.data.write_results("out/bracket/sweep.vtu", model.mesh, {"temperature": u}))
