"""A surrogate from bare arrays: no mesh and no equation. It writes to out/arrays."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import keras_varmion as kv

COLUMNS, ROWS, SAMPLES = 19, 13, 400


def simulate(k, power):
    """Stands for your own solver: a grid of resistors, heated evenly and cooled on the left."""
    across, down = (
        sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)) for n in (COLUMNS, ROWS)
    )
    links = sparse.vstack(
        [sparse.kron(sparse.eye_array(ROWS), across), sparse.kron(down, sparse.eye_array(COLUMNS))]
    )
    conductances = 2 / (abs(links) @ (1 / k))
    cooling = sparse.diags_array(5.0 * (np.arange(len(k)) % COLUMNS == 0))
    return spsolve(
        (links.T @ sparse.diags_array(conductances) @ links + cooling).tocsc(),
        np.full(len(k), power),
    )


random = np.random.default_rng(0)
noise = ndimage.gaussian_filter(random.standard_normal((SAMPLES, ROWS, COLUMNS)), (0, 2, 2))
k, power = np.exp(4 * noise).reshape(SAMPLES, -1), random.uniform(1, 3, SAMPLES)
u = np.array([simulate(*sample) for sample in zip(k, power, strict=True)])
points = np.stack(np.meshgrid(np.arange(COLUMNS), np.arange(ROWS)), axis=-1).reshape(-1, 2)

data = kv.Dataset.from_arrays({"k": k, "power": power}, u, points, loads=["power"])
train, validation, test = data.split(320, 40, 40)
model = kv.models.build("spd", train)
history = kv.train(model, train, validation=validation)
result = kv.evaluate(model, test)
print(f"Mean error: {result.mean:.3%}; of the mean field: {result.mean_field_errors.mean():.1%}")

model.save("out/arrays/model.keras")
kv.report.write_report("out/arrays/report.html", model, test, history)
