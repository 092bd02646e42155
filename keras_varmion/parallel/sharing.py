"""Telling whether a worker sees the caller's folder, and not just one of the same name."""

import hashlib
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

from keras_varmion import files
from keras_varmion.errors import WorkerError

_HEAD = 1 << 20  # bytes compared


@dataclass(frozen=True)
class Witness:
    """A file that a worker must find as the caller does, if it shares `folder`."""

    folder: Path
    file: Path
    digest: str

    @classmethod
    @contextmanager
    def of(cls, folder: Path) -> Iterator["Witness"]:
        """A claimed folder's token, which no copy has; or else the oldest file, or one made now."""
        entries = files.contents(files.existing(folder, "folder"))
        present = [entry for entry in entries if entry.is_file()]
        with ExitStack() as cleanup:
            if str(folder.resolve()) in files.lend():
                file = folder / files.TOKEN
            elif present:
                file = min(present, key=lambda entry: entry.stat().st_mtime_ns)
            else:
                file = folder / f"{files.LOCK}-{uuid4().hex}"
                files.write_text(file, "")
                cleanup.callback(file.unlink, missing_ok=True)
            yield cls(folder, file, _digest(file))

    def require(self) -> None:
        with suppress(OSError):
            if _digest(self.file) == self.digest:
                return
        raise WorkerError(
            f"The worker on {socket.gethostname()} does not see the folder {self.folder} that "
            "this command sees. Choose a folder on a file system that all workers share, under "
            "the same path."
        )


def _digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.sha256(stream.read(_HEAD)).hexdigest()
