"""State evolution: what the theory predicts for a `Descent`, by Monte Carlo and with no data set.

`solver` pools independent populations of particles. Each is evolved either by `particles`, which
runs the Onsager recursion, or by `lazy_descent`, which needs no derivatives.
"""

from gdinfer.state_evolution.comparison import Comparison, compare
from gdinfer.state_evolution.solver import solve
from gdinfer.state_evolution.theory import Estimates, Theory

__all__ = ["Comparison", "Estimates", "Theory", "compare", "solve"]
