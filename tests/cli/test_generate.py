import pytest

import keras_varmion as kv
from keras_varmion.cli import main


def test_it_stores_what_the_library_generates(tmp_path, capsys):
    main(["generate", "heat3", "--samples", "3", "--seed", "4", "--out", str(tmp_path)])
    assert "3 samples of theta, f, eta" in capsys.readouterr().out
    assert kv.Dataset.open(tmp_path).digest() == kv.problems.heat3().generate(3, 4).digest()


@pytest.mark.parametrize(
    ("problem", "samples", "message"),
    [("haet3", "3", "Did you mean 'heat3'"), ("heat3", "0", "at least 1")],
)
def test_a_mistake_is_one_message(tmp_path, capsys, problem, samples, message):
    with pytest.raises(SystemExit, match="1"):
        main(["generate", problem, "--samples", samples, "--out", str(tmp_path / "data")])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "data").exists()


def test_it_takes_workers_or_a_scheduler(tmp_path, capsys):
    where = ["--workers", "2", "--scheduler", "127.0.0.1:1"]
    with pytest.raises(SystemExit, match="1"):
        main(["generate", "heat3", "--samples", "3", "--out", str(tmp_path / "data"), *where])
    assert "not both" in capsys.readouterr().err
    assert not (tmp_path / "data").exists()
