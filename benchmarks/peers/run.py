"""Our models beside DeepXDE, neuraloperator, pyMOR and finite elements, on heat3_hard.

    pip install ".[jax,torch]" -r benchmarks/peers/requirements.txt
    python benchmarks/peers/run.py FOLDER

Each fit has one core and the same CPU time, in a process of its own. Then, on the idle machine,
one process times every contender's queries. It takes about 20 minutes on two cores, and resumes.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from queue import SimpleQueue

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent))
from timing import medians, use_one_core  # noqa: E402

MAIN = (8000, 200)  # training samples, and CPU seconds
CURVE = ((250, 30), (1000, 30), (4000, 30))
QUERIES = 256


def parts(folder):
    import keras_varmion as kv

    return kv.problems.heat3_hard().generate(10_000, out=folder / "data").split(8000, 1000, 1000)


def jobs():
    from contenders import ALL, FROM_DATA

    curves = [name for name in (*FROM_DATA, "galerkin") if name != "varmion"]
    return [(name, *MAIN) for name in ALL] + [(name, *size) for name in curves for size in CURVE]


def record(folder, name, samples):
    return folder / f"{name}-{samples}.json"


def fit(folder, job):
    import numpy as np
    from contenders import ALL

    import keras_varmion as kv
    from keras_varmion.files import write_json

    name, samples, seconds = jobs()[job]
    train, validation, test = kv.Dataset.open(folder / "data").split(8000, 1000, 1000)
    # Importing a library is not part of anyone's time.
    ALL[name](train[:64], validation, 0.01) if " " in name else kv.training
    began = time.process_time()
    prepare, predict, parameters = ALL[name](train[:samples], validation, seconds)
    spent, u, weights = time.process_time() - began, test.solutions[:], test.weights
    errors = np.sqrt((predict(prepare(test)) - u) ** 2 @ weights / (u**2 @ weights))
    result = {"name": name, "samples": samples, "budget": seconds, "fit_seconds": round(spent, 1)}
    result |= {"parameters": int(parameters), "error": float(errors.mean())}
    write_json(record(folder, name, samples), result)


def time_queries(folder):
    """A query's cost does not depend on how well a network is trained, so these are not."""
    from contenders import ALL

    from keras_varmion.files import write_json

    train, validation, test = parts(folder)
    calls = {"sample": partial(train.problem.generate, QUERIES, workers=1)}
    for name, contender in ALL.items():
        prepare, predict, _ = contender(
            train if name == "galerkin" else train[:500], validation, 0.01
        )
        calls[name] = partial(predict, prepare(test[:QUERIES]))
    write_json(
        folder / "queries.json", {n: t / QUERIES for n, t in medians(calls, rounds=5).items()}
    )


def main(folder):
    from show import show

    from keras_varmion.files import write_json

    parts(folder)
    cores = SimpleQueue()
    for core in range(os.cpu_count()):
        cores.put(core)

    def in_a_process(task):
        core = cores.get()
        try:
            subprocess.run([sys.executable, __file__, folder, str(task), str(core)], check=True)
        finally:
            cores.put(core)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        left = [i for i, job in enumerate(jobs()) if not record(folder, *job[:2]).exists()]
        list(pool.map(in_a_process, left))
    in_a_process("queries")
    results = {
        "fits": [json.loads(record(folder, *job[:2]).read_text()) for job in jobs()],
        "query_seconds": json.loads((folder / "queries.json").read_text()),
    }
    write_json(HERE / "results.json", results)
    show(results, HERE.parents[1] / "docs" / "pictures" / "peers.png")


if __name__ == "__main__":
    os.environ.setdefault("KERAS_BACKEND", "jax")
    if len(sys.argv) == 2:
        main(Path(sys.argv[1]))
    else:
        use_one_core(int(sys.argv[3]))
        time_queries(Path(sys.argv[1])) if sys.argv[2] == "queries" else fit(
            Path(sys.argv[1]), int(sys.argv[2])
        )
