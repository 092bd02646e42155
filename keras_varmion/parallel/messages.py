"""What travels to a worker and back. Pickles pass between one user's processes, never a file."""

import traceback
import warnings
from dataclasses import dataclass, field
from pickle import UnpicklingError
from typing import IO, Any

import cloudpickle

from keras_varmion.errors import VarmionError, VarmionWarning, WorkerError


@dataclass(frozen=True)
class Order:
    """One task. `function` is left out for a process that already has the one called `key`."""

    key: str
    function: bytes | None
    task: bytes
    claims: dict[str, str] = field(default_factory=dict)  # see `files.lend`


@dataclass(frozen=True)
class Reply:
    """A task's pickled result; or, with `trace`, its exception."""

    content: bytes
    trace: str | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of_error(cls, error: Exception, notes: tuple[str, ...] = ()) -> "Reply":
        try:
            content = cloudpickle.dumps(error)
            cloudpickle.loads(content)
        except Exception:
            content = cloudpickle.dumps(WorkerError(f"{type(error).__name__}: {error}"))
        return cls(content, "".join(traceback.format_exception(error)), notes)

    def result(self) -> Any:
        for note in self.notes:
            warnings.warn(note, VarmionWarning, stacklevel=2)
        value = cloudpickle.loads(self.content)
        if self.trace is None:
            return value
        if not isinstance(value, VarmionError):
            value.__cause__ = Exception(f"In the worker:\n{self.trace}")
        raise value


class Died(Exception):
    """The process ended before it replied. The text says how."""


class Abandoned(Exception):
    """Nobody waits for the reply any more."""


def packed(value: object, what: str) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise WorkerError(
            f"{what} cannot pass between processes ({error}). Keep open files, locks and "
            "connections out of it."
        ) from None


def send(stream: IO[bytes], message: Order | Reply) -> None:
    cloudpickle.dump(message, stream)
    stream.flush()


def receive(stream: IO[bytes]) -> Any:
    """The next message, or None if the other end has gone."""
    try:
        return cloudpickle.load(stream)
    except (EOFError, OSError, UnpicklingError):
        return None
