"""The algorithm: its description, and its one step, which inference, validation and state evolution share."""

from gdinfer.descent.description import Descent

__all__ = ["Descent"]
