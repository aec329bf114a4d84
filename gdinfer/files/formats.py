"""Telling a file's format from its content."""

import bz2
import gzip
import io
import lzma
import pathlib
import re
import zipfile
import zlib
from collections.abc import Callable

from gdinfer.files import delimited, limits
from gdinfer.files.grid import Sheet
from gdinfer.files.layout import lay_out
from gdinfer.files.options import ReadOptions

# The keys of both tables are patterns for a file's first bytes.
_PACKED: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda stream: gzip.GzipFile(fileobj=stream),
    rb"BZh\d1AY": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    rb"PK.{28}mimetypeapplication/vnd.oasis": "an OpenDocument (.ods) file",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": "a Zstandard, 7-Zip, RAR or tar archive",
    rb"%PDF-": "a PDF",
    rb"\$FL[23]@": "an SPSS file",
    rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\0": "a Stata file",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*": "a SAS file",
    rb"RD[XA]\d\n|X\n\0\0": "an R data file",
    rb"ARROW1|FEA1": "a Feather (Arrow) file",
    rb"\x89HDF|MATLAB \d\.\d MAT": "an HDF5 or MATLAB file",
    rb"\x93NUMPY|\x80[\x02-\x05][\x95c}\]]": "a NumPy or pickle file",
    rb"SQLite format": "an SQLite database",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?(\{\s*"|\[\s*\[)': "JSON",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "HTML or XML",
    rb"(?i)(%[^\n]*\n|\s)*@relation": "an ARFF file",
}
_DAMAGED_ARCHIVE = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
_DAMAGED_WORKBOOK = *_DAMAGED_ARCHIVE, LookupError, RuntimeError, SyntaxError, TypeError


def _unpacked(file: pathlib.Path) -> bytes:
    limits.require_within(limits.BYTES, file.stat().st_size, "bytes")
    data = file.read_bytes()
    for signature, unpack in _PACKED.items():
        if re.match(signature, data):
            stream = unpack(io.BytesIO(data))
            whole = io.BytesIO()
            try:
                while whole.write(stream.read(2**24)):
                    limits.require_within(limits.BYTES, whole.tell(), "bytes once unpacked")
            except _DAMAGED_ARCHIVE as error:
                raise ValueError(
                    f"{file} is a damaged or truncated archive ({error}). Copy it again."
                ) from None
            return whole.getvalue()
    return data


def read_sheet(file: pathlib.Path, options: ReadOptions, notes: list[str]) -> Sheet:
    """The columns of the table in a file, without the lines around it."""
    data = _unpacked(file)
    for signature, kind in _FOREIGN.items():
        if re.match(signature, data[:20_000], re.DOTALL):
            raise ValueError(
                f"The file is {kind}, which gdinfer does not read. Save the table as CSV, .xlsx "
                "or Parquet."
            )
    if data.startswith(b"PK\x03\x04"):
        from gdinfer.files.workbook import read_workbook  # openpyxl is slow to import

        try:
            grid = read_workbook(data, options, notes)
        except _DAMAGED_WORKBOOK as error:
            raise ValueError(
                f"The file is a zip archive but no readable .xlsx ({error}). Save it as CSV."
            ) from None
    elif options.sheet is not None:
        raise ValueError(f"{file} is not a workbook, so it has no sheets. Omit --sheet.")
    elif re.match(rb"PAR1[\x00-\x1f]", data):
        from gdinfer.files.parquet import read_parquet

        if options.header is not None:
            raise ValueError("A Parquet file stores the names of its columns. Omit --header.")
        return read_parquet(data)
    else:
        text = delimited.decode(data, options.encoding, notes)
        del data  # a large file should not be held three times
        grid = delimited.split(text, options.target, options.delimiter, notes)
        del text
    return lay_out(grid, options, notes)
