"""A run's output folder: what it holds, and whose it is."""

import shutil
from pathlib import Path
from typing import Any

from keras_varmion import files
from keras_varmion.data.storage import HEADER
from keras_varmion.errors import FileError

VERSION = 1


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.data = path, path / "data"
        self.settings, self.checkpoint = path / "run.json", path / "checkpoint.npz"
        self.model, self.metrics, self.report = (
            path / "model.keras",
            path / "metrics.json",
            path / "report.html",
        )

    @property
    def finished(self) -> bool:
        return all(path.exists() for path in (self.model, self.metrics, self.report))

    def take(self, settings: dict[str, Any], overwrite: bool) -> None:
        """Make this the folder of the run with `settings`, which it may already be."""
        results = [
            path
            for path in (self.metrics, self.report, self.model, self.checkpoint)
            if path.exists()
        ]
        held = files.read_json(self.settings) if self.settings.exists() else None
        if held is not None:
            files.check_version(held.pop("version", None), VERSION, self.settings)
        if results and held != settings and not overwrite:
            changes = [
                f"{k} was {held.get(k)!r}, not {v!r}"
                for k, v in settings.items()
                if held and held.get(k) != v
            ]
            raise FileError(
                f"{self.path} holds a different run ({'; '.join(changes) or results[0].name}). "
                "Choose another folder, or replace that run with --overwrite."
            )
        if overwrite:
            for path in results:
                path.unlink()
            stale = held is not None and any(
                held.get(key) != settings[key] for key in ("source", "samples", "seed")
            )
            if stale and settings["generated"] and (self.data / HEADER).exists():
                shutil.rmtree(self.data)
        files.write_json(self.settings, {"version": VERSION, **settings})
