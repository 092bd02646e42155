import re
from pathlib import Path

import meshio
import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    "script, most, field",
    [
        ("plate/surrogate.py", 0.5, "plate/temperature.vtu"),
        ("bracket/surrogate.py", 0.5, "bracket/sweep-0009.vtu"),
        ("from_arrays.py", 6, None),
    ],
)
def test_an_example_runs_as_it_is(script, most, field, python, tmp_path):
    printed = python(ROOT / "examples" / script, cwd=tmp_path)
    assert float(re.match(r"Mean error.*?: ([\d.]+)%", printed)[1]) < most
    assert list(tmp_path.glob("out/*/report.html"))
    if field:
        temperature = meshio.read(tmp_path / "out" / field).point_data["temperature"]
        assert temperature.min() == pytest.approx(293)
        assert temperature.max() > 300


def code_of(page):
    return "".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


def test_the_tutorial_runs(python, tmp_path):
    printed = python("-c", code_of("docs/tutorial.md"), cwd=tmp_path)
    assert float(re.search(r"rise: ([\d.]+)%", printed)[1]) < 0.3
    assert 0.01 < float(re.search(r"400 K: ([\d.]+)", printed)[1]) < 0.5
    assert {path.name for path in tmp_path.iterdir()} == {"wall.keras", "wall.onnx", "wall.html"}


def test_the_readmes_python_runs(python, tmp_path):
    errors = re.findall(r"<Evaluation: ([\d.]+)", python("-c", code_of("README.md"), cwd=tmp_path))
    assert len(errors) == 2
    assert max(map(float, errors)) < 1
