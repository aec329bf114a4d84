"""What the user has told the reader."""

import dataclasses
import re
from collections.abc import Iterable

import numpy as np

LineNumbers = int | str | Iterable[int | str]


def as_strings(items: str | float | Iterable[str | float]) -> list[str]:
    """One item or several, as a list of strings."""
    if isinstance(items, Iterable) and not isinstance(items, str):
        return [str(item) for item in items]
    return [str(items)]


@dataclasses.dataclass(frozen=True)
class LineRanges:
    """A set of line numbers, as pairs of a first and a last line."""

    ranges: tuple[tuple[int, int], ...] = ()

    @classmethod
    def parse(cls, lines: LineNumbers, flag: str) -> "LineRanges":
        """From items such as 7, "7", "7-12" and "7,9". `flag` names the option in an error."""
        ranges = []
        for item in ",".join(as_strings(lines)).replace(",", " ").split():
            match = re.fullmatch(r"([1-9]\d{0,11})(?:-([1-9]\d{0,11}))?", item)
            if match is None or int(match[2] or match[1]) < int(match[1]):
                raise ValueError(
                    f"{flag} takes line numbers from 1 up, such as 7 or 7-12, but got {item!r}."
                )
            ranges.append((int(match[1]), int(match[2] or match[1])))
        return cls(tuple(ranges))

    def contains(self, lines: np.ndarray) -> np.ndarray:
        """Which of these lines, in ascending order, are in the set."""
        inside = np.zeros(len(lines), bool)
        for first, last in self.ranges:
            start, stop = np.searchsorted(lines, [first, last + 1])
            inside[start:stop] = True
        return inside

    def __str__(self) -> str:
        spans = [str(first) if first == last else f"{first}-{last}" for first, last in self.ranges]
        noun = "line" if len(spans) == 1 and spans[0].isdigit() else "lines"
        return f"{noun} {', '.join(spans)}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The arguments of `read_table` that do not name features, which it documents."""

    target: str
    as_written: bool
    header: int | None
    keep_lines: LineRanges
    drop_lines: LineRanges
    na: list[str] | None
    fill_merged: bool
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
