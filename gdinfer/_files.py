"""Writing files so that a reader never sees half of one."""

import contextlib
import os
import pathlib
import uuid
from collections.abc import Iterator
from typing import BinaryIO

FilePath = str | os.PathLike[str]


def require_writable(file: FilePath) -> pathlib.Path:
    """The file's path, checked not to be a folder and to lie in one that exists."""
    path = pathlib.Path(file)
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: the folder {path.parent} does not exist. Create it first."
        )
    return path


@contextlib.contextmanager
def atomic(file: FilePath) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `file` only once it is complete."""
    path = require_writable(file).resolve()
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
