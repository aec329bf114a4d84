import io

import openpyxl
import pytest

from gdinfer import read_table


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Read text, bytes or a workbook as a file, with the target `y`."""
    file = tmp_path_factory.mktemp("files") / "table"

    def reading(content, target="y", **options):
        if isinstance(content, openpyxl.Workbook):
            stream = io.BytesIO()
            content.save(stream)
            content = stream.getvalue()
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(file, target, **options)

    return reading
