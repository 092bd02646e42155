from pathlib import Path

import keras_varmion as kv
from keras_varmion.cli.options import Backend, use_backend


def reproduce(
    *tables: str,
    out: Path,
    quick: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    backend: Backend | None = None,
) -> None:
    """Train the published models afresh, and set our tables and pictures beside the paper's.

    It says first how long it will take. The same command again resumes.

    Parameters
    ----------
    tables
        Any of heat2, heat3, eikonal and sizes. By default, all.
    out
        The folder for index.html, results.json and each model's run.
    quick
        One epoch on a few samples, to check the installation.
    workers
        How many models to train at once, each in a process of its own. By default, one.
    scheduler
        In their place, the address of a Dask scheduler, whose workers must share the folder.
    backend
        In place of KERAS_BACKEND.
    """
    use_backend(backend)
    kv.runs.reproduce(
        out, tables or kv.runs.TABLES, quick=quick, workers=workers, scheduler=scheduler
    )
    print(f"The tables and pictures are in {out / 'index.html'}")
