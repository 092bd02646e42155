import pytest

from keras_varmion.cli import main
from tests.fem.shapes import ROOT


@pytest.mark.parametrize(
    ("example", "lines"),
    [
        ("plate", ["2-D, 2,383 nodes", "'wall' 29 facets, length 0.1", "504 cells, area 0.00225"]),
        ("bracket", ["3-D, 2,884 nodes", "'mount' 124 facets, area 400", "z from 0 to 60"]),
    ],
)
def test_it_prints_and_draws(example, lines, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["mesh", str(ROOT / "examples" / example / f"{example}.msh")])
    printed = " ".join(capsys.readouterr().out.split())
    for line in [*lines, "Cell quality"]:
        assert line in printed
    assert (tmp_path / f"{example}-mesh.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.msh"], "no mesh file"),
        (["cut.msh"], "truncated"),
        (["cut.msh", "--out", "cut.msh"], ".png"),
    ],
)
def test_mistakes(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut.msh").write_bytes((ROOT / "examples/plate/plate.msh").read_bytes()[:-999])
    with pytest.raises(SystemExit, match="1"):
        main(["mesh", *arguments])
    assert message in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == ["cut.msh"]
