"""Phrases that the messages about tables share."""

from collections.abc import Sequence
from typing import Any


def listing(items: Sequence[Any], most: int = 8) -> str:
    """The first few items, with text in quotes, and how many more there are."""
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")
