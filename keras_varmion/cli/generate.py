from pathlib import Path

import keras_varmion as kv


def generate(
    problem: str,
    /,
    *,
    samples: int,
    out: Path,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Draw and solve a problem's samples, and save them as a data set.

    The same command again finishes an interrupted job.

    Parameters
    ----------
    problem
        A problem's name, such as heat3, or a problem file.
    samples
        How many samples to solve.
    out
        The data set's folder.
    seed
        Sample i depends on this and on i alone.
    workers
        Processes to use. By default every core, if the job is long enough to gain.
    scheduler
        In their place, the address of a Dask scheduler, such as tcp://node1:8786.
    """
    found = kv.problems.resolve(problem)
    data = found.generate(samples, seed, workers=workers, scheduler=scheduler, out=out)
    print(f"{len(data):,} samples of {', '.join(data.inputs)} are in {out}")
