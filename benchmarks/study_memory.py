"""The memory of `varmion tune` and its worker over 100 small trials.

python benchmarks/study_memory.py
"""

import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

STUDY = """
problem = "heat3"
nodes = 12
samples = 160
architectures = ["deeponet"]
budgets = [10000]
trials = 100
trial_steps = 8
seeds = 1
training = { steps = 8 }
"""

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "study.toml").write_text(STUDY)
    command = [sys.executable, "-m", "keras_varmion.cli", "tune", "study.toml", "--workers=1"]
    study = psutil.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)
    lines, peaks = [], [0] * 6
    threading.Thread(target=lambda: [lines.append(line) for line in study.stderr]).start()
    while study.poll() is None:
        fifth = sum(line.startswith("[") for line in lines) // 20
        with suppress(psutil.Error):
            family = [study, *study.children(recursive=True)]
            peaks[fifth] = max(peaks[fifth], sum(each.memory_info().rss for each in family))
        time.sleep(0.2)
    if study.returncode:
        sys.exit("".join(lines))
for fifth, peak in enumerate(peaks[:5]):
    print(f"trials {20 * fifth + 1} to {20 * fifth + 20}: peak {peak / 1e6:,.0f} MB")
