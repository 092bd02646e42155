"""A pool's workers under a Dask scheduler, seen from the caller."""

import asyncio
import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import cloudpickle
from distributed import Client, KilledWorker, Security, rpc

from keras_varmion import __version__, files
from keras_varmion.errors import WorkerError
from keras_varmion.parallel import remote
from keras_varmion.parallel.children import POLL
from keras_varmion.parallel.messages import Abandoned, Died, Order, Reply
from keras_varmion.parallel.sharing import Witness
from keras_varmion.progress import say

# All in seconds.
_CONNECT = 5
_SILENCE = 60  # after which a connected scheduler counts as lost
_REMIND = 60
_RECOUNT = 1.0


def _entrance() -> Callable[[bytes], bytes | str]:
    """What Dask calls. A closure travels by value, so it runs where our package is missing."""
    version = __version__

    def varmion(request: bytes) -> bytes | str:
        from importlib import import_module
        from socket import gethostname

        try:
            found = import_module("keras_varmion").__version__
            if found != version:
                return f"The worker on {gethostname()} has keras-varmion {found}"
            handle = import_module("keras_varmion.parallel.remote").handle
        except ImportError as error:
            return f"The worker on {gethostname()} cannot import keras-varmion ({error})"
        return bytes(handle(request))

    return varmion


def _opened(answer: bytes | str) -> Any:
    if isinstance(answer, str):
        raise WorkerError(f"{answer}, and this command has {__version__}. Install the same there.")
    return cloudpickle.loads(answer)


async def _greet(address: str) -> None:
    """Ask who is there. A `Client` would wait for ever on a port that is open but silent."""
    async with rpc(address, connection_args=Security().get_connection_args("client")) as peer:
        kind = (await peer.identity())["type"]
    if kind in ("Worker", "Nanny"):
        raise OSError("a worker does")


class Cluster:
    def __init__(self, address: str, recycle: int | None) -> None:
        try:
            with ThreadPoolExecutor(1) as apart:  # a notebook's own thread has a loop running
                apart.submit(asyncio.run, asyncio.wait_for(_greet(address), _CONNECT)).result()
            self._client: Any = Client(address, timeout=_CONNECT, set_as_default=False)
        except Exception as error:
            why = "within a few seconds" if isinstance(error, TimeoutError) else f"({error})"
            raise WorkerError(
                f"No Dask scheduler answers at {address} {why}. Start `dask scheduler`, and give "
                "the address that it prints."
            ) from None
        self._address, self._enter = address, _entrance()
        settings = {k: v for k, v in os.environ.items() if k.startswith(("KERAS_BACKEND", "TF_"))}
        self._terms = remote.Terms(uuid4().hex, recycle, settings, str(Path.cwd()))
        self._threads, self._counted, self._reminded = 0, float("-inf"), float("-inf")
        self._sending: dict[str, threading.Lock] = defaultdict(threading.Lock)
        self._sent: dict[tuple[str, str], float] = {}
        self._cleanup = ExitStack()

    def size(self) -> int:
        now = time.monotonic()
        if now - self._counted > _RECOUNT:
            try:
                self._threads = sum(self._client.nthreads(callback_timeout=_SILENCE).values())
            except Exception:
                raise self._lost() from None
            self._counted = now
            if not self._threads and now - self._reminded > _REMIND:
                self._reminded = now
                say(f"Waiting for a worker to join. Start one with: dask worker {self._address}")
        return max(1, self._threads)  # a waiting task is what makes an adaptive cluster grow

    def require_shared(self, folder: Path) -> None:
        witness = self._cleanup.enter_context(Witness.of(folder))
        terms = replace(self._terms, witnesses=(*self._terms.witnesses, witness))
        self._tell(None, remote.verify, terms)
        self._terms = terms

    def call(self, order: Order, abandoned: Callable[[], bool]) -> Reply:
        bare = replace(order, function=None, claims=files.lend())
        while True:
            asked = time.monotonic()
            answer = self._ask(cloudpickle.dumps((remote.perform, (self._terms, bare))), abandoned)
            if isinstance(answer, Reply):
                return answer
            if isinstance(answer, Died):
                raise answer
            self._supply(answer.address, order, asked)

    def close(self) -> None:
        self._cleanup.close()
        with suppress(WorkerError):
            self._tell(None, remote.release, self._terms.pool, patience=_CONNECT)
        with suppress(OSError):
            self._client.close(_CONNECT)

    def _ask(self, request: bytes, abandoned: Callable[[], bool]) -> Any:
        """Dask chooses the worker, and another if that one dies."""
        try:
            future = self._client.submit(self._enter, request, pure=False)
        except Exception:
            raise self._lost() from None
        done = threading.Event()
        future.add_done_callback(lambda _: done.set())
        try:
            while not done.wait(POLL):
                if abandoned():
                    raise Abandoned
            return _opened(future.result())
        except KilledWorker:
            raise WorkerError(
                "One Dask worker after another died on the same task, perhaps for lack of memory. "
                "See the workers' logs."
            ) from None
        except (CancelledError, OSError):
            raise self._lost() from None
        finally:
            future.release()

    def _supply(self, address: str, order: Order, asked: float) -> None:
        """Send the function to a worker, unless another task has since `asked`."""
        with self._sending[address]:
            if self._sent.get((address, order.key), asked) <= asked:
                self._tell([address], remote.install, self._terms, order.key, order.function)
                self._sent[address, order.key] = time.monotonic()

    def _tell(
        self,
        workers: list[str] | None,
        action: Callable[..., None],
        *arguments: Any,
        patience: float = 10 * _SILENCE,
    ) -> None:
        """Call `action` at once on these workers, or on all. One that has died is passed over."""
        request = cloudpickle.dumps((action, arguments))
        try:
            answers = self._client.run(
                self._enter, request, workers=workers, on_error="ignore", callback_timeout=patience
            )
        except Exception:
            raise self._lost() from None
        for answer in answers.values():
            if failure := _opened(answer):
                failure.result()

    def _lost(self) -> WorkerError:
        return WorkerError(
            f"The scheduler at {self._address} has stopped answering. Start it again and repeat "
            "the command: what is saved is kept."
        )
