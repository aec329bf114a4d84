"""The file format: an `.npz` of plain arrays, with a JSON header under the name "gdinfer"."""

import json
import zipfile
import zlib
from typing import Any

import numpy as np

from gdinfer._files import FilePath, atomic

VERSION = 2


def write(file: FilePath, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = np.array(json.dumps({"version": VERSION, **header}))
    # `np.savez` cannot be told to refuse pickling before NumPy 2.2.
    with (
        atomic(file) as stream,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in ({"gdinfer": text} | arrays).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(file: FilePath) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = ValueError(
        f"{file} was not written by gdinfer. Only files from gdinfer.save can be loaded."
    )
    with open(file, "rb") as stream:
        if not b"PK\x03\x04".startswith(stream.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(stream) as archive:
                names = archive.namelist() if "gdinfer.npy" in archive.namelist() else []
                arrays = {
                    name.removesuffix(".npy"): np.lib.format.read_array(
                        archive.open(name), allow_pickle=False
                    )
                    for name in names
                }
            header = json.loads(str(arrays.pop("gdinfer", "null")))
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            ValueError,
            OSError,
            NotImplementedError,
        ) as error:
            raise damaged(file, error) from None
    if not isinstance(header, dict) or not isinstance(header.get("version"), int):
        raise foreign
    if header["version"] > VERSION:
        raise ValueError(
            f"{file} has format version {header['version']}, newer than the {VERSION} that this gdinfer reads. "
            "Upgrade gdinfer."
        )
    return header, arrays


def damaged(file: FilePath, error: Exception | str) -> ValueError:
    return ValueError(
        f"{file} is truncated or damaged ({error}). Copy it again, or rerun what made it."
    )
