"""The error bound's coverage, tightness and cost, and what the flag catches.

python benchmarks/bounds.py [coverage] [flags] [cost]
"""

import sys
import time
import warnings
from dataclasses import replace
from functools import cache

from timing import use_one_core

use_one_core()

import numpy as np  # noqa: E402

import keras_varmion as kv  # noqa: E402

SAMPLES, SEED = 1000, 77


@cache
def fresh(problem):
    return kv.problems.named(problem).generate(SAMPLES, SEED, workers=1)


def coverage():
    def row(title, model, data):
        found = kv.analysis.assess(model, data.sense(model.sensors), 0.95)
        cells = "{covered:.1%} | {median_ratio:.2f} | {flagged:.1%}"
        print(f"| {title} | {cells.format(**found.summary(kv.evaluate(model, data)))} |")

    print("| model | covered | median bound / error | flagged |\n|---|---|---|---|")
    for name in kv.zoo.names():
        row(f"`{name}`", kv.zoo.get(name, pretrained=True), fresh(kv.zoo.entry(name).problem))
    for name in ("galerkin_heat3_hard", "varmion_heat3"):
        model, problem = kv.zoo.get(name, pretrained=True), kv.zoo.entry(name).problem
        others = kv.problems.named(problem).generate(4000, SEED + 1, workers=1)
        kv.analysis.calibrate(model, others, residual=False)
        row(f"`{name}`, learned", model, fresh(problem))


def doubled(source):
    """Twice as wide about its middle; a conductivity keeps its least value, to stay positive."""
    low, high = source.random.range
    below = 0 if source.positive else (high - low) / 2
    return {"range": (low - below, low - below + 2 * (high - low))}


CHANGES = {
    "ℓ / 4": lambda source: {"length_scale": source.random.length_scale / 4},
    "range × 2": doubled,
    "ℓ / 2": lambda source: {"length_scale": source.random.length_scale / 2},
    "ℓ × 0.8": lambda source: {"length_scale": source.random.length_scale * 0.8},
}


def flags():
    print(f"| model | changed | {' | '.join(CHANGES)} |\n|---|---|{'---|' * len(CHANGES)}")
    for name in ("varmion_heat3", "galerkin_heat3", "galerkin_heat3_hard", "varmion_eikonal"):
        model = kv.zoo.get(name, pretrained=True)
        ordinary = fresh(kv.zoo.entry(name).problem).sense(model.sensors)
        changed = {title: {} for title in CHANGES}
        for key, source in model.layout.problem.inputs.items():
            reader = model.layout.reader(key, model.sensors[key])
            for title, change in CHANGES.items():
                other = replace(source, random=replace(source.random, **change(source)))
                draws = np.array([other.draw(SEED, i) for i in range(SAMPLES)])
                changed[title][key] = (reader @ draws.T).T
        for keys in dict.fromkeys([*((key,) for key in ordinary), tuple(ordinary)]):
            batches = (ordinary | {key: each[key] for key in keys} for each in changed.values())
            shares = (kv.analysis.unusual(model, batch).flagged.mean() for batch in batches)
            print(f"| `{name}` | {', '.join(keys)} | {' | '.join(f'{s:.1%}' for s in shares)} |")


def seconds(call, *arguments):
    began = time.process_time()
    call(*arguments)
    return time.process_time() - began


def cost():
    print("| nodes | solve, ms | bound, ms | first call, s | covered | median bound / error |")
    print("|---|---|---|---|---|---|")
    for nodes in ((32, 32), (256, 256), (33, 33, 33)):
        problem = kv.problems.Heat(
            kv.Mesh.rectangle(nodes),
            theta=kv.RandomField(0.4, (0.02, 0.99), scaling="sample"),
            f=kv.Uniform(1, 2),
            boundary={"left": kv.Dirichlet(0.0)},
        )
        train, validation, test = problem.generate(160, workers=1).split(60, 50, 50)
        model = kv.models.build("galerkin", train, latent=40)
        kv.analysis.calibrate(model, validation)
        model.interface.calibration = dict(model.interface.calibration)  # as if just opened
        readings = test.sense(model.sensors)
        first = seconds(kv.analysis.assess, model, {k: v[:1] for k, v in readings.items()})
        bound = seconds(kv.analysis.assess, model, readings) / len(test)
        solve = np.mean([seconds(problem.solve_sample, problem.draw(i)) for i in range(5)])
        found = kv.analysis.assess(model, readings).summary(kv.evaluate(model, test))
        print(
            f"| {' × '.join(map(str, nodes))} | {1e3 * solve:.3g} | {1e3 * bound:.2g} | "
            f"{first:.2f} | {found['covered']:.0%} | {found['median_ratio']:.2f} |"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", kv.VarmionWarning)
    tables = {table.__name__: table for table in (coverage, flags, cost)}
    for title in sys.argv[1:] or tables:
        tables[title]()
        print()
