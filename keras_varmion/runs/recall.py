"""Finding again the samples that a saved model was trained and tested on."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_varmion import files, zoo
from keras_varmion.arrays import Array, fingerprint
from keras_varmion.data import Dataset
from keras_varmion.data.layout import Layout
from keras_varmion.data.storage import HEADER, Store
from keras_varmion.errors import DataError, whole_number
from keras_varmion.problems.problem import Problem
from keras_varmion.runs.folder import VERSION, RunFolder
from keras_varmion.runs.plan import Plan
from keras_varmion.runs.running import _is_named
from keras_varmion.runs.symmetry import mirrored

if TYPE_CHECKING:
    from keras_varmion.models import OperatorModel


@dataclass(frozen=True, eq=False)
class Recalled:
    """A model, its training and test samples, and anything that was assumed to find them."""

    model: "OperatorModel"
    train: Dataset
    test: Dataset
    assumed: list[str]


def recall(
    target: files.PathLike,
    data: files.PathLike | None = None,
    test: files.PathLike | None = None,
    trained: int | None = None,
) -> Recalled:
    """From a run's folder, a `.keras` file or a pretrained model's name.

    Args:
        data: the data set that it was trained on; by default the run's own, or else its samples
            are drawn again. Other generated samples of its problem are taken as the test set.
        test: a data set to test on, in place of the run's own test samples.
        trained: the model was trained on the first this many samples. A run records that itself.
    """
    path = Path(target)
    folder = RunFolder(path if path.is_dir() else path.parent)
    identity = None
    if folder.settings.exists() and (path.is_dir() or path == folder.model):
        settings = files.read_json(folder.settings)
        if isinstance(settings, dict) and "source" in settings:
            files.check_version(settings.get("version"), VERSION, folder.settings)
            identity = settings["source"]
    if data is None and _identity(folder.data) == (identity or ""):
        data = folder.data
    given, held_out = (None if own is None else Dataset.open(own) for own in (data, test))
    model = zoo.resolve(target)
    layout, card, assumed = model.layout, model.interface.card, []

    if given is not None and held_out is None and _is_other(given, layout):
        given, held_out = None, given
    shuffle = None
    if trained is not None:
        trained = whole_number("The number of training samples", trained, 2, DataError)
        counts = trained, 0, 0 if held_out else len(given) - trained if given else trained // 4
        if given and trained >= len(given) + bool(held_out):
            raise DataError(
                f"{data} holds {len(given):,} samples, too few to train on {trained:,} and test on "
                "the rest. Lower --trained, or give --test."
            )
    elif "samples" in card:
        counts = tuple(card["samples"][part] for part in ("train", "validation", "test"))
        shuffle = card["seed"] if layout.seed is None else None
        if given and shuffle is not None and identity and _identity(data) != identity:
            raise DataError(
                f"{data} is not the data set that {target} was trained on. Give that one as "
                "--data, and any other as --test."
            )
    elif given and held_out:
        counts = len(given), 0, 0
    elif given:
        counts = Plan().counts(len(given))
        assumed.append(
            f"The model does not record its training samples. Assumed: the first {counts[0]:,} of "
            f"{data}, with the last {counts[2]:,} held out. If not, give --trained N or --test."
        )
    else:
        raise DataError(
            f"{target} does not record its training samples. Give their folder as --data, and "
            "others as --test; or, if they were the first N that were generated, --trained N."
        )

    if given and len(given) < sum(counts) and layout.seed is not None:
        given = None  # only the start of the series
    if given:
        train, _, own_test = given.split(*counts, seed=shuffle)
    elif layout.problem is None or layout.seed is None:
        raise DataError(
            f"{target} was trained on data that cannot be generated again. Give that data set's "
            "folder as --data."
        )
    else:
        train, own_test = (
            _drawn(layout, rows) for rows in (range(counts[0]), range(sum(counts[:2]), sum(counts)))
        )
    entry = zoo.entry(card["model"]) if card.get("model") in zoo.names() else None
    if entry and entry.mirrors and _is_named(layout, entry.problem):
        blank = _with_solutions(layout, train.inputs, np.zeros(np.shape(train.solutions), "f4"))
        train = _solved_when_read(layout, mirrored(blank, entry.mirrors).inputs)
    return Recalled(model, train, held_out or own_test, assumed)


def _identity(folder: files.PathLike | None) -> str | None:
    return Store.open(folder).identity if folder and (Path(folder) / HEADER).exists() else None


def _is_other(data: Dataset, layout: Layout) -> bool:
    """Whether `data` is plainly not the series of samples that the model's began."""
    if layout.seed is None:
        return False
    if fingerprint(data.layout.to_json()) != fingerprint(layout.to_json()):
        return True
    first = layout.problem.draw(0, layout.seed) if layout.problem else {}
    return not all(
        np.allclose(data.inputs[n][0], v, 1e-4, 1e-4 * abs(v).max()) for n, v in first.items()
    )


def _drawn(layout: Layout, rows: range) -> Dataset:
    assert layout.problem is not None and layout.seed is not None
    files.require_memory(
        len(rows) * layout.sample_bytes,
        f"Drawing {len(rows):,} samples again",
        "Give the data set's folder as --data.",
    )
    inputs = {}
    for name, source in layout.problem.inputs.items():
        inputs[name] = np.empty((len(rows), source.width), np.float32)
        for place, row in enumerate(rows):
            inputs[name][place] = source.draw(layout.seed, row)
    return _solved_when_read(layout, inputs)


def _with_solutions(layout: Layout, inputs: Mapping[str, Any], solutions: Any) -> Dataset:
    return Dataset(layout, dict(zip(layout.shapes(), [*inputs.values(), solutions], strict=True)))


def _solved_when_read(layout: Layout, inputs: Mapping[str, Array]) -> Dataset:
    """A diagnosis searches all the inputs, but needs few of the solutions."""
    assert layout.problem is not None
    rows = np.arange(len(next(iter(inputs.values()))))
    return _with_solutions(layout, inputs, _Solutions(layout.problem, inputs, rows))


@dataclass(frozen=True, eq=False)
class _Solutions:
    problem: Problem
    inputs: Mapping[str, Array]
    rows: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.problem.mesh.points)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> "_Solutions":
        return _Solutions(self.problem, self.inputs, self.rows[rows])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        samples = ({n: v[row].astype(float) for n, v in self.inputs.items()} for row in self.rows)
        return np.array([self.problem.solve_sample(own) for own in samples], dtype or np.float32)
