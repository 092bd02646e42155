"""Child processes that run one task at a time, here or under a Dask worker.

They are plain subprocesses: those do not import the caller's script, may be started by a daemonic
Dask worker, and die one by one without breaking the others.
"""

import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Any

from keras_varmion.parallel.messages import Abandoned, Died, Order, Reply, receive, send

POLL = 0.1  # seconds between asking whether a reply is still wanted
_START = (
    "import sys; sys.path[:] = sys.argv[1:]; del sys.argv[1:]; "
    "from keras_varmion.parallel.serving import serve; serve()"
)
_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "PJRT_NPROC",  # JAX
    "LOKY_MAX_CPU_COUNT",  # `cores`, and so a pool that a task opens
)


def limited(environment: Mapping[str, str], threads: int) -> dict[str, str]:
    """`environment`, with every library held to at most `threads` threads."""
    limits = {}
    for name in _THREADS:
        own = environment.get(name, "")
        limits[name] = own if own.isdecimal() and 0 < int(own) < threads else str(threads)
    return {**environment, **limits}


class _Child:
    def __init__(self, environment: Mapping[str, str], folder: str | None) -> None:
        self.tasks = 0
        self._key: str | None = None
        self._arrivals: SimpleQueue[Any] = SimpleQueue()
        threading.Thread(target=self._attend, args=(environment, folder), daemon=True).start()
        started = self._arrivals.get()
        if isinstance(started, Exception):
            raise started
        self.process = started

    def _attend(self, environment: Mapping[str, str], folder: str | None) -> None:
        # Linux kills the child when the thread that started it ends, so this one lives as long.
        try:
            process: Any = subprocess.Popen(
                [sys.executable, "-c", _START, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**environment, "TTY_COMPATIBLE": "0"},  # only the caller draws a progress bar
                cwd=folder,
            )
        except Exception as error:
            self._arrivals.put(error)
            return
        self._arrivals.put(process)
        try:
            with process.stdout:
                while reply := receive(process.stdout):
                    self._arrivals.put(reply)
        finally:
            self._arrivals.put(None)

    def call(self, order: Order, abandoned: Callable[[], bool]) -> Reply:
        with suppress(OSError):  # if it is dead, None arrives
            known = order.key == self._key
            send(self.process.stdin, replace(order, function=None) if known else order)
        while not abandoned():
            with suppress(Empty):
                reply: Reply | None = self._arrivals.get(timeout=POLL)
                if reply is None:
                    code = self.end()
                    raise Died(f"signal {-code}" if code < 0 else f"exit status {code}")
                self.tasks += 1
                self._key = order.key if reply.trace is None else None
                return reply
        raise Abandoned

    def end(self) -> int:
        with suppress(OSError):
            self.process.stdin.close()
        self.process.kill()
        return int(self.process.wait())


class Crew:
    """Children, started as calls need them and replaced after `recycle` tasks. Thread-safe."""

    def __init__(
        self, environment: Mapping[str, str], recycle: int | None, folder: str | None = None
    ) -> None:
        self._environment, self._recycle, self._folder = environment, recycle, folder
        self._idle: list[_Child] = []
        self._lock = threading.Lock()

    def call(self, order: Order, abandoned: Callable[[], bool]) -> Reply:
        child, keep = self._take(), False
        try:
            reply = child.call(order, abandoned)
            keep = child.tasks != self._recycle
            return reply
        finally:
            if keep:
                with self._lock:
                    self._idle.append(child)
            else:
                child.end()

    def _take(self) -> _Child:
        with self._lock:
            while self._idle:
                child = self._idle.pop()
                if child.process.poll() is None:
                    return child
                child.end()
        return _Child(self._environment, self._folder)

    def dismiss(self) -> None:
        """End the children that have no task."""
        with self._lock:
            while self._idle:
                self._idle.pop().end()
