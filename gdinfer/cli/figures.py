"""Writing a command's figure."""

import pathlib

from matplotlib.figure import Figure

from gdinfer._files import atomic, require_writable


def figure_file(name: str) -> pathlib.Path:
    """Check a figure's file name before the work starts."""
    path = require_writable(name)
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(
            f"Cannot tell the format of the figure {name}. End its name in .png, .pdf or .svg."
        )
    return path


def save_figure(figure: Figure, path: pathlib.Path) -> None:
    with atomic(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=130)
