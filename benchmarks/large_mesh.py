"""Peak memory of generating, training and predicting on a mesh of 100,000 nodes.

python benchmarks/large_mesh.py FOLDER [SAMPLES]
"""

import resource
import sys
import time
from pathlib import Path

import keras_varmion as kv


def done(step):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    print(f"| {step} | {time.process_time():.0f} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    folder, samples = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 200
    problem = kv.problems.Heat(
        kv.Mesh.rectangle((1000, 100), size=(1.0, 0.1)),
        theta=kv.RandomField(0.2, (20, 60)),
        f=kv.RandomField(0.1, (0, 1e5)),
        boundary={"left": kv.Dirichlet(293), "top": kv.Convection(100, 293)},
    )
    print("| after | CPU seconds so far | peak GB so far |\n|---|---|---|")
    train, test = problem.generate(samples, workers=1, out=folder).split(samples - 20, 20)
    done(f"generating {samples} samples")
    for architecture, epochs in (("galerkin", 0), ("varmion", 5), ("spd", 2)):
        model = kv.models.build(architecture, train)
        kv.train(model, train, epochs=epochs, verbose=False)
        done(
            f"`{architecture}`, {epochs} epochs: {kv.evaluate(model, test).rise_errors.mean():.2%}"
        )
