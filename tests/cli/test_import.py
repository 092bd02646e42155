import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import keras_varmion as kv
from keras_varmion.cli import main

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"


@pytest.fixture
def arrays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generator = np.random.default_rng(0)
    shapes = {"k": (5, 18), "q": (5,), "ux": (5, 18), "uy": (5, 18), "stress": (5, 18)}
    arrays = {name: generator.random(shape) for name, shape in shapes.items()}
    np.savez("runs.npz", points=generator.random((18, 3)), **arrays)
    return arrays


def test_it_stores_the_chosen_values_and_says_what_they_are(arrays, capsys):
    main(
        [
            "import",
            "runs.npz",
            "--solution",
            "uy",
            "ux",
            "--inputs",
            "k",
            "q",
            "--loads",
            "q",
            "--affine",
            "--out",
            "data",
        ]
    )
    shown = capsys.readouterr().out
    for part in ("5 samples at 18 points, in 3-D", "input k: a field", "load q: 1 parameter,"):
        assert part in shown
    data = kv.Dataset.open("data")
    assert (list(data.inputs), data.layout.affine) == (["k", "q"], True)
    np.testing.assert_allclose(data.solutions[..., 1], arrays["ux"], rtol=1e-6)


def test_a_mistake_lists_the_names_and_writes_nothing(arrays, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["import", "runs.npz", "--solution", "phi", "--out", "data"])
    assert "It holds k, q, ux, uy, stress." in capsys.readouterr().err
    assert not Path("data").exists()


def test_importing_and_generating_need_no_deep_learning_framework(arrays):
    code = (
        "import sys; from keras_varmion.cli import main\n"
        "main('import runs.npz --out imported'.split())\n"
        "main('generate heat3 --samples 2 --out generated'.split())\n"
        "print({'keras', 'tensorflow', 'jax', 'torch'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout.endswith("set()\n")


@pytest.mark.skipif(not REFERENCE.is_dir(), reason="the reference data is not beside the checkout")
def test_another_projects_results_need_no_options(tmp_path):
    main(["import", str(REFERENCE / "thermal-block"), "--out", str(tmp_path)])
    data = kv.Dataset.open(tmp_path)
    assert (data.inputs["mu"].shape, data.solutions.shape) == ((8, 2), (8, 304))
    assert data.mesh.measure == pytest.approx(4)
