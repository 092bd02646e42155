"""Peak memory of the whole `varmion train` job, on the usual data set and on ten times as much.

python benchmarks/streaming.py FOLDER [MODEL]

The data sets are generated into FOLDER, unless they are there; they take 1.8 GB. Each job is one
epoch on JAX, in a process of its own, with the usual batches, the evaluation and the report.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import keras_varmion as kv


def job(model, data):
    """The peak resident gigabytes and the CPU seconds of one run."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "keras_varmion.cli", "train", data, "--model", model]
        command += ["--epochs=1", "--backend=jax", "--out", out]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=sys.stderr).pid, 0)
    if status:
        sys.exit(f"Training on {data} failed.")
    peak = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return peak, usage.ru_utime + usage.ru_stime


if __name__ == "__main__":
    folder, model = Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else "varmion_heat3"
    print("| samples | peak GB | ratio | CPU seconds |\n|---|---|---|---|")
    peaks = []
    for samples in (10_000, 100_000):
        data = folder / f"heat3-{samples}"
        kv.problems.heat3().generate(samples, out=data)
        peak, seconds = job(model, data)
        peaks.append(peak)
        print(f"| {samples:,} | {peak:.2f} | {peak / peaks[0]:.2f} | {seconds:.0f} |", flush=True)
