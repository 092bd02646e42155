"""Files cross backends and processes."""

from importlib.util import find_spec

import numpy as np
import pytest

BACKENDS = ("tensorflow", "jax", "torch")
SAVE = """
import sys, numpy as np, keras_varmion as kv, keras
data = kv.problems.heat3(nodes=9).generate(64)
for name in ("varmion", "spd", "galerkin"):
    model = kv.models.build(name, data, latent=12)
    if name == "varmion":
        model.compile(kv.SOAP(), "mse", jit_compile=keras.backend.backend() != "torch")
    x = data[:4].sense(model.sensors)
    model.save(f"{sys.argv[1]}-{name}.keras")
    np.savez(f"{sys.argv[1]}-{name}.npz", expected=model.predict(x), **x)
"""
# Keras's own loader must find our classes, whichever of the two is imported first.
LOAD = """
import {first}, {second}, glob, numpy as np
for path in glob.glob("*.keras"):
    x = dict(np.load(path.replace(".keras", ".npz")))
    expected = x.pop("expected")
    found = keras.saving.load_model(path).predict(x)
    print(np.abs(found - expected).max() / np.abs(expected).max())
"""


@pytest.mark.skipif(not all(map(find_spec, BACKENDS)), reason="it needs all three backends")
def test_a_model_saved_on_any_backend_predicts_the_same_on_any_other(python, tmp_path):
    for backend in BACKENDS:
        python("-c", SAVE, backend, cwd=tmp_path, KERAS_BACKEND=backend)
    orders = [
        ("keras", "keras_varmion"),
        ("keras_varmion", "keras"),
        ("keras_varmion.layers", "keras"),
    ]
    for backend, (first, second) in zip(BACKENDS, orders, strict=True):
        script = LOAD.format(first=first, second=second)
        differences = np.array(
            python("-c", script, cwd=tmp_path, KERAS_BACKEND=backend).split(), float
        )
        assert len(differences) == 9
        assert differences.max() < 1e-4
