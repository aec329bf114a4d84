"""The algorithm: its description, and the one step that inference and state evolution share."""

from gdinfer.descent.description import Descent

__all__ = ["Descent"]
