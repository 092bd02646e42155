from pathlib import Path

import keras_varmion as kv
from keras_varmion.cli.options import Backend, use_backend


def tune(
    study: Path,
    /,
    *,
    out: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    storage: str | None = None,
    backend: Backend | None = None,
) -> None:
    """Tune architectures at an equal number of parameters, and compare the winners.

    The same command again resumes an interrupted study.

    Parameters
    ----------
    study
        A study file, in TOML.
    out
        The folder for report.html, results.json and the winners. By default, out/NAME.
    workers
        Processes to use. By default, one for each core.
    scheduler
        The address of a Dask scheduler, whose workers then do the work.
    storage
        A database URL for the trials, in place of the study's own or a journal file.
    backend
        In place of KERAS_BACKEND.
    """
    use_backend(backend)
    chosen = kv.runs.Study.of(study)
    chosen.storage = storage or chosen.storage
    out = out or Path("out") / study.stem
    results = kv.tune(chosen, out, workers=workers, scheduler=scheduler)
    from keras_varmion.report.study_page import table, verdicts

    rows = table(results)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)).rstrip())
    print(*verdicts(results), sep="\n")
    print(f"The report is {out / 'report.html'}, and the winners are in {out / 'winners'}")
