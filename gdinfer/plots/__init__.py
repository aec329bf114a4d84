"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes.

Colours are from the colour-blind-safe palette of Okabe and Ito. Calling a function again on the
same axes, with another `label`, overlays a further series in the next colour.
"""

from gdinfer.plots.canvas import COLORS as COLORS
from gdinfer.plots.comparisons import sweep, theory
from gdinfer.plots.curves import coverage, risk, width
from gdinfer.plots.entries import coefficients, onsager, qq

__all__ = ["coefficients", "coverage", "onsager", "qq", "risk", "sweep", "theory", "width"]
