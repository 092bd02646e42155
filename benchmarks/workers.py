"""How much faster two workers generate than one, on a job that takes one about a minute.

    python benchmarks/workers.py [--problems heat3 eikonal] [--seconds 60] [--rounds 1]

Each time is of the whole `varmion generate` command, start-up and writing included. The machine
needs two idle cores, and for heat3 about 2 GB of temporary disk space.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time

import keras_varmion as kv


def samples_for(name, seconds):
    problem, count = kv.problems.named(name), 1
    while True:
        count *= 4
        began = time.perf_counter()
        problem.generate(count, workers=1)
        if (took := time.perf_counter() - began) > 0.5:
            return round(count * seconds / took)


def timed(name, samples, workers):
    """The command's seconds, and its data set's checksum."""
    with tempfile.TemporaryDirectory() as out:
        options = ["--samples", str(samples), "--workers", str(workers), "--out", out]
        command = [sys.executable, "-m", "keras_varmion.cli", "generate", name, *options]
        began = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began, kv.Dataset.open(out).digest()


def compare(name, seconds, rounds):
    samples = samples_for(name, seconds)
    runs = [timed(name, samples, workers) for _ in range(rounds) for workers in (1, 2)]
    one, two = (statistics.median(took for took, _ in runs[first::2]) for first in (0, 1))
    same = "yes" if len({digest for _, digest in runs}) == 1 else "NO"
    return f"| {name} | {samples:,} | {one:.1f} | {two:.1f} | {one / two:.2f}× | {same} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", default=["heat3", "eikonal"])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    rows = [compare(name, options.seconds, options.rounds) for name in options.problems]
    print("| problem | samples | one worker, s | two workers, s | speed | same data |")
    print("|---|---|---|---|---|---|", *rows, sep="\n")
