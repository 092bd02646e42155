"""Queries of a surrogate beside our own finite element solve, on the same one core.

KERAS_BACKEND=jax python benchmarks/prediction.py FOLDER

The first run generates heat3_hard at 129 × 129 nodes in FOLDER (0.6 GB) and fits galerkin to it.
"""

import sys
from functools import partial
from pathlib import Path

from timing import medians, use_one_core

TOLERANCE, QUERIES, SOLVES, SINGLES = 0.005, 1024, 8, 50
PRETRAINED = ("varmion_heat3", "galerkin_heat3", "galerkin_heat3_hard", "spd_heat3_hard")


def row(label, model, data):
    import keras_varmion as kv

    readings = data[[i % len(data) for i in range(QUERIES)]].sense(model.sensors)
    first = {name: values[0] for name, values in readings.items()}
    samples = [{name: v[i].astype(float) for name, v in data.inputs.items()} for i in range(SOLVES)]
    times = medians(
        {
            "solve": lambda: [data.problem.solve_sample(sample) for sample in samples],
            "batched": partial(model.predict, readings),
            "single": lambda: [model.query(**first) for _ in range(SINGLES)],
        }
    )
    solve, batched, single = (
        1e6 * t / n for t, n in zip(times.values(), (SOLVES, QUERIES, SINGLES), strict=True)
    )
    error = 100 * kv.evaluate(model, data).mean
    print(
        f"| {label}, p = {model.latent} | {error:.2g}% | {solve:,.0f} | {batched:.0f} "
        f"| {solve / batched:.1f}× | {single:,.0f} |",
        flush=True,
    )


def main(folder):
    import keras_varmion as kv

    train, test = kv.problems.heat3_hard(129).generate(2300, out=folder / "data").split(2000, 300)
    if not (folder / "model.keras").exists():
        kv.models.build("galerkin", train, tolerance=TOLERANCE).save(folder / "model.keras")
    print("| µs a query | error | solve | `predict` | speed | `query` |\n|---|---|---|---|---|---|")
    row("galerkin at 129²", kv.load(folder / "model.keras"), test)
    for name in PRETRAINED:
        data = kv.problems.named(kv.zoo.entry(name).problem).generate(300, seed=1)
        row(f"`{name}`", kv.zoo.get(name, pretrained=True), data)


if __name__ == "__main__":
    use_one_core()
    main(Path(sys.argv[1]))
