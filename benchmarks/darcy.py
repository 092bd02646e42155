"""`spd` with its defaults on neuraloperator's small Darcy set, from bare arrays.

python benchmarks/darcy.py FOLDER    # holding train.npz and test.npz, each with x and y
"""

import sys
import time
from pathlib import Path

import numpy as np

import keras_varmion as kv

POINTS = np.indices((16, 16)).reshape(2, -1).T / 16


def read(path):
    with np.load(path) as arrays:
        return kv.Dataset.from_arrays({"k": arrays["x"]}, arrays["y"], POINTS)


if __name__ == "__main__":
    train, validation = read(Path(sys.argv[1]) / "train.npz").split(900, 100)
    began = time.process_time()
    model = kv.models.build("spd", train)
    kv.train(model, train, validation=validation)
    print(f"Fitted in {time.process_time() - began:.0f} CPU seconds")
    print("Validation:", kv.evaluate(model, validation))
    print("Test:", kv.evaluate(model, read(Path(sys.argv[1]) / "test.npz")))
