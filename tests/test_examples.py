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


def test_the_readmes_python_runs(python, tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    errors = re.findall(r"<Evaluation: ([\d.]+)", python("-c", code, cwd=tmp_path))
    assert len(errors) == 2
    assert max(map(float, errors)) < 1
