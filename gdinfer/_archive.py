"""The file format: an `.npz` of plain arrays, with a JSON header under the name "gdinfer"."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from gdinfer._files import FilePath, atomic

VERSION = 3

_ZIP_SIGNATURE = b"PK\x03\x04"
# What zipfile, NumPy and json raise on a file that is cut short or corrupt.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, OSError, NotImplementedError)


def write(file: FilePath, header: dict[str, Any], arrays: Mapping[str, ArrayLike]) -> None:
    """Write a header of JSON values and some named arrays, all at once or not at all."""
    text = np.array(json.dumps({"version": VERSION, **header}))
    # `np.savez` cannot be told to refuse pickling before NumPy 2.2.
    with (
        atomic(file) as stream,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in {"gdinfer": text, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    """Every array of an archive that has our header, and none of any other archive."""
    arrays = {}
    if "gdinfer.npy" in archive.namelist():
        for name in archive.namelist():
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
            arrays[name.removesuffix(".npy")] = array
    return arrays


def read(file: FilePath) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. A file that is foreign, damaged or too new raises ValueError."""
    foreign = ValueError(
        f"{file} was not written by gdinfer. Only files from gdinfer.save can be loaded."
    )
    with open(file, "rb") as stream:
        # A file cut off within the signature passes here, and is reported as damaged below.
        if not _ZIP_SIGNATURE.startswith(stream.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(stream) as archive:
                arrays = _read_arrays(archive)
            header = json.loads(str(arrays.pop("gdinfer", "null")))
        except _DAMAGE as error:
            raise damaged(file, error) from None
    if not isinstance(header, dict) or not isinstance(header.get("version"), int):
        raise foreign
    if header["version"] > VERSION:
        raise ValueError(
            f"{file} has format version {header['version']}, newer than the {VERSION} that this "
            "gdinfer reads. Upgrade gdinfer."
        )
    return header, arrays


def damaged(file: FilePath, error: Exception | str) -> ValueError:
    return ValueError(
        f"{file} is truncated or damaged ({error}). Copy it again, or rerun what made it."
    )
