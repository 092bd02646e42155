import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread

import keras_varmion as kv

BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
NAME = "<script>document.title='run'</script> $\\frac{$"
PROBE = """<script>addEventListener("load", () => document.title = "widths " +
[...document.images].map(image => image.naturalWidth).join(" "))</script>"""


@pytest.fixture(scope="module")
def page(slab_data, tmp_path_factory):
    known = slab_data[1]
    data = kv.Dataset.from_arrays(
        {NAME: known.inputs["theta"], "q": known.inputs["f"][:, 0]},
        known.solutions,
        mesh=known.mesh,
    )
    path = tmp_path_factory.mktemp("report") / "report.html"
    history = kv.training.History([0.9, 0.5], [0.8, 0.6], best_epoch=2, best_loss=0.6)
    kv.report.write_report(
        path, kv.models.build("deeponet", data), data, history, published=(0.0206, 0.009)
    )
    return path


def test_the_page_is_self_contained_and_names_stay_text(page):
    text = page.read_text()
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', text))
    assert "<script" not in text
    assert all(
        part in text for part in ("&lt;script&gt;", "2.06 ± 0.90%", "no better than the mean field")
    )


@pytest.mark.skipif(BROWSER is None, reason="there is no Chromium on the PATH")
def test_a_browser_shows_its_three_figures(page, tmp_path):
    probed = tmp_path / "probed.html"
    probed.write_text(page.read_text() + PROBE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
        probed.as_uri(),
    ]
    document = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    widths = re.search(r"<title>widths ([\d ]*)</title>", document)[1].split()
    assert len(widths) == 3
    assert min(map(int, widths)) > 300


@pytest.mark.parametrize("bare", [False, True])
def test_a_hole_is_left_blank(holed, tmp_path, bare):
    kv.report.fields_picture(
        holed.points if bare else holed, {"u": holed.points[:, 0]}, tmp_path / "u.png"
    )
    picture = imread(tmp_path / "u.png")[..., :3]
    filled = (picture < 0.99).any(axis=2)[len(picture) // 2 + 10, : int(0.8 * picture.shape[1])]
    assert np.count_nonzero(np.diff(filled)) == 3  # the plate, the hole, the plate again
