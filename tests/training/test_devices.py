import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from keras_varmion.cli import main


@pytest.fixture(scope="module")
def found(python, tmp_path_factory):
    if not find_spec("jax"):
        pytest.skip("it needs JAX")
    printed = python(
        Path(__file__).with_name("on_devices.py"),
        cwd=tmp_path_factory.mktemp("devices"),
        KERAS_BACKEND="jax",
        JAX_PLATFORMS="cpu",
        JAX_DISABLE_MOST_OPTIMIZATIONS="1",  # compiling is most of the cost
        XLA_FLAGS="--xla_force_host_platform_device_count=4",
    )
    return json.loads(printed)


@pytest.mark.parametrize("case", ["varmion", "deeponet", "spd"])
def test_several_devices_give_the_result_of_one(found, case):
    one, several = found[case]
    assert len(one["loss"]) == 2
    for name, expected in one.items():
        assert_allclose(several[name], expected, 0, 1e-4 * np.abs(expected).max(), err_msg=name)


def test_each_device_takes_a_part_of_an_uneven_batch_and_all_of_the_nodes(found):
    assert set(map(tuple, found["parts of 100 by 20"])) == {(25, 20)}


def test_too_few_devices_and_a_model_built_too_early(found):
    too_few, too_early = found["refusals"]
    assert "Expected 5 devices, but JAX finds 4" in too_few
    assert "Build or load the model after the distribution is set" in too_early


@pytest.mark.parametrize("count, message", [(2, "need the backend jax"), (0, "at least 1")])
def test_the_command_refuses_before_any_work(count, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("keras.backend.backend", lambda: "torch")
    with pytest.raises(SystemExit):
        main(["train", "heat2", f"--devices={count}", "--out", str(tmp_path / "run")])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
