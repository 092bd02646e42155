"""A bound on each prediction's error, and a flag for strange inputs. It writes to out/bound."""

import numpy as np

import keras_varmion as kv
from keras_varmion.report.bound_figure import bound_figure
from keras_varmion.report.pictures import save


def wall(length_scale):
    """A steel wall whose conductivity varies over this distance, in metres."""
    return kv.problems.Heat(
        kv.Mesh.rectangle((41, 21), size=(0.2, 0.1)),
        theta=kv.RandomField(length_scale, (20, 60)),
        f=kv.RandomField(0.06, (0, 1e6)),
        boundary={"left": kv.Dirichlet(293), "top": kv.Convection(h=750, ambient=293)},
    )


train, validation, test = wall(0.06).generate(1800).split(400, 1000, 400)
model = kv.models.build("galerkin", train)
kv.analysis.calibrate(model, validation, train=train)  # model.save keeps it

results = []
for title, data in (("Ordinary", test), ("Rougher", wall(0.015).generate(40, seed=1))):
    found = kv.analysis.assess(model, data.sense(model.sensors), coverage=0.95)
    errors = kv.evaluate(model, data).rise_errors  # only to check: the bound needs no solutions
    covered, flagged = np.mean(errors <= found.rise_bounds), found.flags.flagged
    print(f"{title} inputs: {covered:.1%} covered, {flagged.mean():.1%} flagged\n{found}\n")
    results.append((errors, found.rise_bounds, flagged))

errors, bounds, flagged = map(np.concatenate, zip(*results, strict=True))
save(bound_figure(errors, bounds, flagged), "out/bound/bound.png")
