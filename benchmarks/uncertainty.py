"""Monte Carlo through a model: its memory, its agreement with finite elements, and its intervals.

KERAS_BACKEND=jax python benchmarks/uncertainty.py [million] [coverage]
"""

import sys
import time

import numpy as np
import psutil

import keras_varmion as kv

SOLVED, LIMIT, REPEATS = 20_000, 0.3, 300


def million():
    model, process, resident = kv.zoo.galerkin_heat3(pretrained=True), psutil.Process(), [0]

    def peak(u):
        resident[0] = max(resident[0], process.memory_info().rss)
        return u.max(axis=1)

    for samples in (10_000, 100_000, 1_000_000):
        resident[0], result, began = 0, None, time.process_time()
        result = kv.analysis.propagate(model, samples, quantities={"peak": peak}, verbose=False)
        seconds = time.process_time() - began
        print(f"{samples:,} samples: {seconds:.1f} CPU s, {resident[0] / 1e6:.0f} MB resident")

    u = kv.problems.heat3().generate(SOLVED, seed=1, workers=1).solutions.astype(float)
    ours, peaks = result.quantities["peak"], u.max(axis=1)
    print(f"Against {SOLVED:,} solves, in their standard errors: root mean square, and greatest")

    def compare(what, value, samples):
        """`value` should be the mean of `samples`."""
        z = (value - samples.mean(axis=0)) / (samples.std(axis=0) / SOLVED**0.5)
        print(f"  {what}: {np.sqrt(np.mean(z**2)):.2f}, {np.abs(z).max():.2f}")

    free = u.std(axis=0) > 0
    u, deviation = u[:, free], result.deviation[free]
    compare("mean field", result.mean[free], u)
    compare("variance field", deviation**2, (u - u.mean(axis=0)) ** 2)
    for level in (0.05, 0.5, 0.95):
        compare(f"{level:.0%} quantile field", level, u <= result.quantile(level)[free])
        bound = (result.quantile_error(level)[free] / deviation).max()
        print(f"    its binning error is at most {bound:.3f} deviations")
    compare(f"mean peak, {ours.mean} and {peaks.mean():.5f}", ours.mean.value, peaks)
    chance, passed = ours.probability(above=LIMIT), peaks > LIMIT
    compare(f"P(peak > {LIMIT}), {chance} and {passed.mean():.4f}", chance.value, passed)


def coverage():
    problem = kv.problems.heat3_hard(9)
    model = kv.models.build("galerkin", problem.generate(200, workers=1), latent=4)
    peaks = problem.generate(50_000, seed=1, workers=1).solutions.max(axis=1).astype(float)
    limit = np.quantile(peaks, 0.9)
    print(f"A model of four modes. True mean peak {peaks.mean():.4f}, true probability 0.1")
    for solves in (0, 20, 100):
        runs = (
            kv.analysis.propagate(model, 2000, solves=solves, seed=seed, verbose=False)
            for seed in range(REPEATS)
        )
        found = (run.quantities["peak"] for run in runs)
        means, chances = zip(*((p.mean, p.probability(above=limit)) for p in found), strict=True)
        for what, estimates, truth in (
            ("mean", means, peaks.mean()),
            ("probability", chances, 0.1),
        ):
            values, lows, highs = np.array([(e.value, e.low, e.high) for e in estimates]).T
            print(
                f"  {solves} solves, {what}: {values.mean():.4f} on average; the interval is "
                f"{np.mean(highs - lows):.3f} wide, and covers "
                f"{np.mean((lows <= truth) & (truth <= highs)):.1%}"
            )


if __name__ == "__main__":
    for part in (million, coverage):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
