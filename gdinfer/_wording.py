"""Showing users' text in messages, figures and exports."""

import re
from collections.abc import Sequence

# Control characters, those that reorder or break a line, and those that XML forbids.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    """Text on one line, with its control characters spelt out."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def quoted(text: str, most: int = 80) -> str:
    """Text in quotes, cut short if it is long."""
    return repr(str(text) if len(text) <= most else text[: most - 1] + "…")


def listing(items: Sequence[object], most: int = 8) -> str:
    """The first few items, with text in quotes, and how many more there are."""
    shown = ", ".join(quoted(item) if isinstance(item, str) else str(item) for item in items[:most])
    if len(items) > most:
        return f"{shown} and {len(items) - most} more"
    return shown
