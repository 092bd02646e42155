"""Every table and picture of Patel et al. (2024), trained afresh, ours beside theirs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_varmion import files, problems, zoo
from keras_varmion.data import Dataset
from keras_varmion.errors import FileError, VarmionError, unknown
from keras_varmion.progress import say
from keras_varmion.runs import size_study
from keras_varmion.runs.folder import RunFolder
from keras_varmion.runs.plan import Plan
from keras_varmion.runs.running import run

VERSION = 1
TABLES = ("heat2", "heat3", "eikonal", "sizes")
_SAMPLES, _QUICK_SAMPLES = 10_000, 160
_START_SECONDS = 10  # to build and compile a model
_SHOWN = 5


def reproduce(
    out: files.PathLike, tables: Sequence[str] = TABLES, *, quick: bool = False
) -> dict[str, Any]:
    """Train what `tables` need; write `results.json` and `index.html` to `out`; return the results.

    The same call again resumes. The page also shows the tables that earlier calls finished. `quick`
    runs one epoch on a few samples: it checks the installation, and its errors mean nothing.
    """
    for table in tables:
        if table not in TABLES:
            raise VarmionError(unknown("table", table, TABLES))
    with files.claimed(out) as folder:
        results = _results_so_far(folder, quick)
        _say_how_long(folder, tables, quick)
        for table in tables:
            if table == "sizes":
                data = _data(folder, "heat3", quick)
                rows = [
                    size_study.measure(folder, *cell, data, quick)
                    for cell in size_study.cells(quick)
                ]
            else:
                rows = [
                    run(_plan(folder, name, quick), folder / name)
                    for name in published_models(table)
                ]
            results["tables"][table] = rows
            files.write_json(folder / "results.json", results)
        _write_page(folder, results)
    return results


def published_models(problem: str) -> list[str]:
    return [e.name for e in zoo.ENTRIES.values() if e.problem == problem and e.published]


def _results_so_far(folder: Path, quick: bool) -> dict[str, Any]:
    path = folder / "results.json"
    if not path.exists():
        if (folder / "index.html").exists():
            raise FileError(
                f"{folder} holds an index.html of something else. Choose another folder."
            )
        files.write_json(path, {"version": VERSION, "quick": quick, "tables": {}})
    results = files.read_json(path)
    if not isinstance(results, dict) or "tables" not in results or results.get("quick") != quick:
        raise FileError(
            f"{folder} holds a different run, perhaps with{'out' * quick} --quick. "
            "Choose another folder."
        )
    files.check_version(results.get("version"), VERSION, path)
    return results


def _plan(folder: Path, name: str, quick: bool) -> Plan:
    problem = zoo.entry(name).problem
    plan = Plan(model=name, problem=problem, data=str(folder / "data" / problem))
    return plan.changed(samples=_QUICK_SAMPLES, training={"epochs": 1}) if quick else plan


def _data(folder: Path, problem: str, quick: bool) -> Dataset:
    return problems.named(problem).generate(
        _QUICK_SAMPLES if quick else _SAMPLES, out=folder / "data" / problem
    )


def _say_how_long(folder: Path, tables: Sequence[str], quick: bool) -> None:
    """Estimate from the times that the pretrained models took."""
    shares = [
        (name, 1.0)
        for table in tables
        for name in published_models(table)
        if not RunFolder(folder / name).finished
    ]
    for cell in size_study.cells(quick) if "sizes" in tables else ():
        if not size_study.result_path(folder, *cell).exists():
            shares.append((cell[-1], size_study.STEPS / zoo.measured(cell[-1])["recipe"]["steps"]))
    seconds = sum(
        _START_SECONDS + (0 if quick else share * zoo.measured(name)["fit_seconds"])
        for name, share in shares
    )
    if shares:
        say(f"{len(shares)} models to train: about {math.ceil(seconds / 60)} min on a CPU.")


def _write_page(folder: Path, results: dict[str, Any]) -> None:
    from keras_varmion.models import load
    from keras_varmion.report.paper_page import Comparison, write_paper_page
    from keras_varmion.training.evaluation import evaluate, predict_all

    comparisons = []
    for problem in (table for table in TABLES[:-1] if table in results["tables"]):
        rows = results["tables"][problem]
        test = _data(folder, problem, results["quick"])[-rows[0]["samples"]["test"] :]
        comparison = Comparison(problem, rows, test[:_SHOWN])
        for name in (row["model"] for row in rows):
            model = load(folder / name)
            comparison.errors[name] = evaluate(model, test).errors
            comparison.predictions[name] = predict_all(model, test[:_SHOWN])
            if problem == "eikonal":
                model.interface.ranges.clear()  # zero is outside them on purpose
                comparison.for_zero[name] = model.query(f=np.float32(0))
        comparisons.append(comparison)
    write_paper_page(
        folder / "index.html", comparisons, results["tables"].get("sizes", []), results["quick"]
    )
