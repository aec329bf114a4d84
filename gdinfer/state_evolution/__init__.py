"""State evolution: what the theory predicts for a `Descent`, by Monte Carlo and with no design matrix."""

from gdinfer.state_evolution.comparison import Comparison, compare
from gdinfer.state_evolution.solver import solve
from gdinfer.state_evolution.theory import Estimates, Theory

__all__ = ["Comparison", "Estimates", "Theory", "compare", "solve"]
