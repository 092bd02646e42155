"""What runs in a Dask worker: it keeps a pool's function, and hands the tasks to child processes.

In a child, a task has the interpreter and Keras to itself, and can be stopped when its client goes.
"""

import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import get_worker

from keras_varmion.parallel.children import Crew, limited
from keras_varmion.parallel.messages import Abandoned, Died, Order, Reply
from keras_varmion.parallel.sharing import Witness

_LINGER = 60.0  # seconds for which idle children wait for a client that may have been killed


@dataclass(frozen=True)
class Terms:
    """What a pool asks of every worker."""

    pool: str
    recycle: int | None
    environment: dict[str, str]
    folder: str
    witnesses: tuple[Witness, ...] = ()


@dataclass(frozen=True)
class Lacking:
    """The worker at this address has not been sent the function."""

    address: str


@dataclass
class _Site:
    """One pool's share of this worker."""

    crew: Crew
    functions: dict[str, bytes] = field(default_factory=dict)
    seen: set[Witness] = field(default_factory=set)
    users: int = 0
    timer: threading.Timer | None = None


_sites: dict[str, _Site] = {}
_lock = threading.RLock()


def handle(request: bytes) -> bytes:
    action, arguments = cloudpickle.loads(request)
    try:
        answer = action(*arguments)
    except (Died, Abandoned) as death:
        answer = Died(f"{death} on {socket.gethostname()}")
    except Exception as error:
        answer = Reply.of_error(error)
    return bytes(cloudpickle.dumps(answer))


def verify(terms: Terms) -> None:
    with _site(terms) as site:
        for witness in terms.witnesses:
            if witness not in site.seen:
                witness.require()
                site.seen.add(witness)


def install(terms: Terms, key: str, function: bytes) -> None:
    with _site(terms) as site, _lock:
        site.functions = dict([*site.functions.items(), (key, function)][-4:])


def perform(terms: Terms, order: Order) -> Reply | Lacking:
    worker: Any = get_worker()
    key = worker.get_current_task()

    def abandoned() -> bool:
        # Dask cannot stop a running task. It marks it when its client cancels it or disconnects.
        task = worker.state.tasks.get(key)
        return task is None or task.state == "cancelled" or worker.status.name == "closing"

    verify(terms)
    with _site(terms) as site:
        function = site.functions.get(order.key)
        if function is None:
            return Lacking(worker.address)
        return site.crew.call(replace(order, function=function), abandoned)


def release(pool: str) -> None:
    with _lock:
        if site := _sites.get(pool):
            site.crew.dismiss()
            if not site.users:
                del _sites[pool]


@contextmanager
def _site(terms: Terms) -> Iterator[_Site]:
    with _lock:
        if terms.pool not in _sites:
            folder = terms.folder if Path(terms.folder).is_dir() else None
            _sites[terms.pool] = _Site(Crew(_environment(terms), terms.recycle, folder))
        site = _sites[terms.pool]
        site.users += 1
        if site.timer:
            site.timer.cancel()
    try:
        yield site
    finally:
        with _lock:
            site.users -= 1
            if not site.users:
                site.timer = threading.Timer(_LINGER, release, [terms.pool])
                site.timer.daemon = True
                site.timer.start()


def _environment(terms: Terms) -> dict[str, str]:
    own = dict(os.environ)
    own.pop("MALLOC_TRIM_THRESHOLD_", None)  # Dask's nanny sets it, and it slows training
    threads = own.get("OMP_NUM_THREADS", "")
    return limited(own | terms.environment, max(1, int(threads)) if threads.isdecimal() else 1)
