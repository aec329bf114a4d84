"""Keeping JAX's compiled programs from one run of the command line to the next."""

import contextlib
import os
import pathlib
import warnings

import platformdirs

NOISE = "Error (reading|writing) persistent compilation cache"
_MOST_BYTES = 200 * 2**20


def enable() -> None:
    """Point JAX, which must not be imported yet, at the user's cache folder.

    Does nothing if the user has chosen a folder, or if ours cannot be written.
    """
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):  # the latter if there is no home
        folder = platformdirs.user_cache_path("gdinfer", appauthor=False) / "jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            _prune(folder)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            warnings.filterwarnings("ignore", NOISE)


def _prune(folder: pathlib.Path) -> None:
    """Each shape of table compiles programs of its own, so the oldest must go."""
    total = 0
    oldest_first = sorted(folder.glob("*-cache"), key=lambda file: file.stat().st_mtime)
    for file in reversed(oldest_first):
        total += file.stat().st_size
        if total > _MOST_BYTES:
            file.unlink()
