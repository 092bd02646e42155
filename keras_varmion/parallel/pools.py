"""The pool: hands out tasks as workers come free, and runs again those whose worker died."""

import os
import re
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar
from uuid import uuid4

import loky

from keras_varmion import files
from keras_varmion.errors import WorkerError, whole_number
from keras_varmion.parallel.children import POLL, Crew, limited
from keras_varmion.parallel.messages import Abandoned, Died, Order, Reply, packed
from keras_varmion.progress import say

Task = TypeVar("Task")
Result = TypeVar("Result")

_ADDRESS = re.compile(r"((tcp|tls|ucx|wss?)://)?([\w.-]+|\[[\w:.%]+\]):(?P<port>[0-9]{1,5})")
_LIVES = 3  # a task that has killed this many workers is given up
_PATIENCE = 10.0  # seconds for a stopped task to end; a lost cluster may never say
_RECOUNT = 1.0  # seconds between looking for workers that have joined


def cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    return int(loky.cpu_count())


def check(workers: int | None, scheduler: str | None) -> None:
    """Refuse what `pool` would, short of connecting."""
    if workers is not None and scheduler is not None:
        raise WorkerError(
            "Give either workers (processes on this machine) or a scheduler, not both: a "
            "scheduler's workers are started with `dask worker`."
        )
    if workers is not None:
        whole_number("workers", workers, 1, WorkerError)
    if scheduler is None:
        return
    address = _ADDRESS.fullmatch(str(scheduler))
    if not address or not 0 < int(address["port"]) < 65536:
        raise WorkerError(
            f"Expected a scheduler's address, such as tcp://node1:8786; got {scheduler!r}. "
            "`dask scheduler` prints it when it starts."
        )
    if find_spec("distributed") is None:
        raise WorkerError(
            "A scheduler needs Dask, which is not installed. In the checkout, run: pip install "
            '".[cluster]"'
        )


@contextmanager
def pool(
    workers: int | None = None, scheduler: str | None = None, *, recycle: int | None = None
) -> Iterator["Pool"]:
    """Workers for the length of the block. Leaving it ends the tasks that still run.

    Args:
        workers: processes on this machine; by default one for each core. A single worker is the
            calling process itself, unless `recycle` is given.
        scheduler: in their place, the address of a Dask scheduler.
        recycle: replace each process after this many tasks, so that memory does not grow.

    >>> with pool(1) as p:
    ...     dict(p.run(abs, [-1, 2]))
    {-1: 1, 2: 2}
    """
    check(workers, scheduler)
    if recycle is not None:
        recycle = whole_number("recycle", recycle, 1, WorkerError)
    if scheduler is not None:
        from keras_varmion.parallel.cluster import Cluster

        opened = Pool(Cluster(scheduler, recycle))
    else:
        size = int(workers or cores())
        opened = Pool(_Local(size, recycle) if size > 1 or recycle else None)
    try:
        yield opened
    finally:
        opened.close()


class _Workers(Protocol):
    def size(self) -> int: ...
    def call(self, order: Order, abandoned: Callable[[], bool]) -> Reply: ...
    def require_shared(self, folder: Path) -> None: ...
    def close(self) -> None: ...


class _Local:
    def __init__(self, size: int, recycle: int | None) -> None:
        self._size, self._free = size, threading.Semaphore(size)
        self._crew = Crew(limited(os.environ, max(1, cores() // size)), recycle)

    def size(self) -> int:
        return self._size

    def call(self, order: Order, abandoned: Callable[[], bool]) -> Reply:
        while not self._free.acquire(timeout=POLL):
            if abandoned():
                raise Abandoned
        try:
            return self._crew.call(order, abandoned)
        finally:
            self._free.release()

    def require_shared(self, folder: Path) -> None:
        pass

    def close(self) -> None:
        self._crew.dismiss()


class Pool:
    """What `pool` yields."""

    def __init__(self, workers: _Workers | None) -> None:
        self._workers = workers
        self._runs: set[_Run] = set()

    @property
    def size(self) -> int:
        """How many tasks can run at once. It follows a scheduler's workers, and is at least 1."""
        return self._workers.size() if self._workers else 1

    def require_shared(self, folder: files.PathLike) -> None:
        """Raise unless every worker, now or later, sees this folder at the same absolute path."""
        if self._workers:
            self._workers.require_shared(Path(folder).absolute())

    def run(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], *, ahead: int = 0
    ) -> Iterator[tuple[Task, Result]]:
        """Each task with `function(task)`, in order of completion. A task may run more than once.

        A task is taken from `tasks` only when a worker is free and the caller has dealt with every
        result that has come. `ahead` takes that many more for each worker, so that none waits.
        """
        if self._workers is None:
            yield from ((task, function(task)) for task in tasks)
            return
        run, waiting = _Run(self._workers, function), iter(tasks)
        self._runs.add(run)
        try:
            while True:
                if ahead or run.finished.empty():
                    for task in islice(waiting, max(0, self.size * (1 + ahead) - len(run.threads))):
                        run.start(task)
                if not run.threads:
                    return
                yield from run.wait()
        finally:
            run.stop()
            self._runs.discard(run)

    def close(self) -> None:
        for run in list(self._runs):
            run.stop()
        if self._workers:
            self._workers.close()


class _Run:
    """The tasks under way for one function. A thread sees each through."""

    def __init__(self, workers: _Workers, function: object) -> None:
        self._workers, self._stopped = workers, threading.Event()
        self._key, self._function = uuid4().hex, packed(function, "The job")
        self.threads: set[threading.Thread] = set()
        self.finished: SimpleQueue[tuple[threading.Thread, Any, Reply | Exception]] = SimpleQueue()

    def start(self, task: object) -> None:
        order = Order(self._key, self._function, packed(task, "A task"))
        thread = threading.Thread(target=self._see_through, args=(task, order), daemon=True)
        thread.start()
        self.threads.add(thread)

    def wait(self) -> list[tuple[Any, Any]]:
        """The next task to finish with its result, if one does soon."""
        try:
            thread, task, reply = self.finished.get(timeout=_RECOUNT)
        except Empty:
            return []
        self.threads.remove(thread)
        if isinstance(reply, Exception):
            raise reply
        return [(task, reply.result())]

    def stop(self) -> None:
        self._stopped.set()
        deadline = time.monotonic() + _PATIENCE
        while self.threads:
            self.threads.pop().join(max(0, deadline - time.monotonic()))

    def _see_through(self, task: object, order: Order) -> None:
        reply: Reply | Exception
        try:
            reply = self._persist(order)
        except Exception as error:
            reply = error
        self.finished.put((threading.current_thread(), task, reply))

    def _persist(self, order: Order) -> Reply:
        for lives in reversed(range(_LIVES)):
            try:
                return self._workers.call(order, self._stopped.is_set)
            except Died as death:
                how = str(death)
                if lives:
                    say(f"A worker died ({how}). Its task runs again.")
        raise WorkerError(
            f"A worker died {_LIVES} times on the same task ({how}), perhaps for lack of memory. "
            "Use fewer workers on a machine, or a smaller job."
        )
