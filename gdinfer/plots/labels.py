"""Shortening the names of features, so that different names keep different labels."""

import collections
from collections.abc import Sequence

_LONGEST = 32


def _both_ends(name: str) -> str:
    if len(name) <= _LONGEST:
        return name
    return f"{name[:13]}…{name[14 - _LONGEST :]}"


def _around(name: str, position: int) -> str:
    """The start of a name, and the part of it around `position`."""
    first = max(min(position - 6, len(name) - 21), 0)
    if first <= 10:
        return name if len(name) <= _LONGEST else f"{name[: _LONGEST - 1]}…"
    if first + 21 >= len(name):
        return f"{name[:10]}…{name[first:]}"
    return f"{name[:10]}…{name[first : first + 20]}…"


def _shared_length(name: str, other: str) -> int:
    """How many characters two names have in common at their start."""
    length = 0
    while length < min(len(name), len(other)) and name[length] == other[length]:
        length += 1
    return length


def _clashes(labels: dict[str, str]) -> list[list[str]]:
    """The groups of names that share a label."""
    groups = collections.defaultdict(list)
    for name, label in labels.items():
        groups[label].append(name)
    return [names for names in groups.values() if len(names) > 1]


def short_labels(names: Sequence[str]) -> list[str]:
    """Labels of about 32 characters at most, which differ wherever the names do.

    A long name keeps its two ends. If those are alike in several names, each shows the place where
    it departs from its nearest rival; and if that fails too, they are numbered.
    """
    labels = {name: _both_ends(name) for name in names}
    for group in _clashes(labels):
        for name in group:
            shared = max(_shared_length(name, other) for other in group if other != name)
            labels[name] = _around(name, shared)
    while _clashes(labels):
        for number, name in enumerate(_clashes(labels)[0], 1):
            labels[name] += f" ({number})"
    return [labels[name] for name in names]
