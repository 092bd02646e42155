"""Drawing and solving a problem's samples, in one process or several."""

import os
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from itertools import islice

import cloudpickle
import loky
import numpy as np
from threadpoolctl import threadpool_limits

from keras_varmion import files
from keras_varmion.arrays import Array
from keras_varmion.data.dataset import Dataset
from keras_varmion.data.layout import Layout
from keras_varmion.data.storage import Store, shard_size
from keras_varmion.errors import ProblemError, SolveError, whole_number
from keras_varmion.problems.problem import Problem
from keras_varmion.progress import progress

MAX_SAMPLES = 10_000_000
_WORTH_A_POOL = 5.0  # seconds of work; starting the workers takes about one

# For each input, the number of the draw that each sample takes.
Draws = Mapping[str, Sequence[int]]


class _SampleError(SolveError):
    """One sample has no solution that can be stored."""


def generate(
    problem: Problem,
    samples: int,
    seed: int = 0,
    *,
    workers: int | None = None,
    out: files.PathLike | None = None,
) -> Dataset:
    """Draw and solve `samples` samples. Sample i depends on the seed and i alone.

    Args:
        workers: processes to use; by default every core, if the job is long enough to gain.
        out: a folder to write the samples to as they come, so that memory does not grow. The same
            call again finishes an interrupted job, or opens a finished one.
    """
    samples = whole_number("The number of samples", samples, 1, ProblemError)
    if samples > MAX_SAMPLES:
        raise ProblemError(f"The limit is {MAX_SAMPLES:,} samples; got {samples:,}.")
    draws = dict.fromkeys(problem.inputs, range(samples))
    if out is None:
        return combine(problem, draws, seed, workers=workers)
    job = _Job(problem, draws, seed, workers)
    store = Store.planned(out, job.layout, samples)
    with files.claimed(out):
        missing = store.begin()
        try:
            for start, columns in job.run(missing):
                store.write(start, columns)
        except _SampleError:  # the same job would fail again, so its shards are of no use
            store.discard(missing)
            raise
    return Dataset.of_store(store)


def combine(
    problem: Problem, draws: Draws, seed: int = 0, *, workers: int | None = None
) -> Dataset:
    """A data set in memory whose sample i takes the draw `draws[name][i]` of each input."""
    job = _Job(problem, draws, seed, workers)
    files.require_memory(
        job.samples * job.layout.sample_bytes,
        f"A data set of {job.samples:,} samples",
        "Give out= a folder, to keep it on disk.",
    )
    shapes = job.layout.shapes()
    whole = {key: np.empty((job.samples, *shape), np.float32) for key, shape in shapes.items()}
    for start, columns in job.run(range(0, job.samples, job.size)):
        for key, values in columns.items():
            whole[key][start : start + len(values)] = values
    return Dataset(job.layout, whole)


class _Job:
    def __init__(self, problem: Problem, draws: Draws, seed: int, workers: int | None) -> None:
        if not problem.inputs:
            raise ProblemError(
                "Nothing in this problem is random, so every sample would be the same. Make a "
                "value a RandomField or Uniform, or solve the problem once."
            )
        self.problem, self.draws = problem, draws
        self.seed = whole_number("The seed", seed, 0, ProblemError)
        self.workers = (
            None if workers is None else whole_number("workers", workers, 1, ProblemError)
        )
        self.layout = Layout.of(problem, self.seed)
        self.samples, self.size = len(next(iter(draws.values()))), shard_size(self.layout)

    def shard(self, start: int, most: int | None = None) -> dict[str, Array]:
        count = min(most or self.size, self.samples - start)
        columns = {
            key: np.empty((count, *shape), np.float32)
            for key, shape in self.layout.shapes().items()
        }
        inputs = {name: columns[f"input_{i}"] for i, name in enumerate(self.problem.inputs)}
        for name, source in self.problem.inputs.items():
            for row in range(count):
                inputs[name][row] = source.draw(self.seed, self.draws[name][start + row])
        for row in range(count):
            try:
                sample = {name: values[row].astype(float) for name, values in inputs.items()}
                u = self.problem.solve_sample(sample)
                if np.abs(u).max() > np.finfo(np.float32).max:
                    raise SolveError("Its solution is too large for single precision: rescale it.")
                columns["solutions"][row] = u
            except SolveError as error:
                raise _SampleError(
                    f"Sample {start + row} (seed {self.seed}) failed. {error}"
                ) from None
        return columns

    def run(self, starts: Sequence[int]) -> Iterator[tuple[int, dict[str, Array]]]:
        """The shards that begin at `starts`, in any order."""
        if not starts:
            return
        total = sum(min(self.size, self.samples - start) for start in starts)
        with threadpool_limits(1), progress(f"Solving {self.problem.name}", total) as bar:
            workers = min(len(starts), self.workers or self._worthwhile(starts[0], total))
            shards = (
                self._pooled(starts, workers)
                if workers > 1
                else ((s, self.shard(s)) for s in starts)
            )
            for start, columns in shards:
                yield start, columns
                bar.advance(len(columns["solutions"]))

    def _worthwhile(self, start: int, total: int) -> int:
        if total <= self.size:
            return 1
        self.shard(start, most=1)  # the first solve also builds the maps
        began = time.perf_counter()
        self.shard(start, most=1)
        return loky.cpu_count() if (time.perf_counter() - began) * total > _WORTH_A_POOL else 1

    def _pooled(
        self, starts: Sequence[int], workers: int
    ) -> Iterator[tuple[int, dict[str, Array]]]:
        # loky's workers do not import the caller's script, and cloudpickle carries its functions.
        setup = (cloudpickle.dumps(self), os.getpid())
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        pool = loky.ProcessPoolExecutor(
            workers, initializer=_start_worker, initargs=setup, env=threads
        )
        waiting = iter(starts)
        try:
            running = {pool.submit(_work, start) for start in islice(waiting, 2 * workers)}
            while running:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                running |= {pool.submit(_work, start) for start in islice(waiting, len(done))}
                yield from (future.result() for future in done)
        except loky.BrokenProcessPool:
            raise SolveError(
                "A worker died, perhaps for lack of memory. Try again with fewer workers."
            ) from None
        finally:
            pool.shutdown(kill_workers=True)


_job: _Job


def _start_worker(job: bytes, parent: int) -> None:
    global _job
    _job = cloudpickle.loads(job)

    def outlive_no_parent() -> None:
        while os.getppid() == parent or os.name == "nt":
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=outlive_no_parent, daemon=True).start()


def _work(start: int) -> tuple[int, dict[str, Array]]:
    return start, _job.shard(start)
