"""The life of a child process: take an order, reply, and end the moment the parent does."""

import ctypes
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from queue import SimpleQueue
from typing import IO, Any

import cloudpickle

from keras_varmion import files
from keras_varmion.errors import VarmionWarning, WorkerError
from keras_varmion.parallel.messages import Order, Reply, packed, receive, send

_PR_SET_PDEATHSIG = 1


def serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    if sys.platform == "linux":  # this works even while a task holds the interpreter's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a task prints must not land among the replies
    orders: SimpleQueue[Order] = SimpleQueue()
    threading.Thread(target=_listen, args=(source, orders), daemon=True).start()
    notes = _collect_notes()
    while True:
        order = orders.get()
        notes.clear()
        try:
            files.borrow(order.claims)
            if order.function is not None:
                function = _unpacked(order.function)
            result = packed(function(_unpacked(order.task)), "A task's result")
            reply = Reply(result, notes=tuple(notes))
        except Exception as error:
            reply = Reply.of_error(error, tuple(notes))
        sys.stdout.flush()
        send(sink, reply)


def _listen(source: IO[bytes], orders: SimpleQueue[Order]) -> None:
    while order := receive(source):
        orders.put(order)
    os._exit(0)


def _unpacked(content: bytes) -> Any:
    try:
        return cloudpickle.loads(content)
    except (ImportError, AttributeError) as error:
        raise WorkerError(
            f"A worker cannot load its task ({error}). Install that module where the workers run, "
            "or define the function in your script."
        ) from None


def _collect_notes() -> list[str]:
    """Keep our warnings for the caller, whose filters decide what becomes of them."""
    notes: list[str] = []
    show: Callable[..., None] = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, VarmionWarning):
            notes.append(str(message))
        else:
            show(message, category, *rest, **more)

    warnings.showwarning = keep
    return notes
