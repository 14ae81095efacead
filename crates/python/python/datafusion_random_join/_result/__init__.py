"""The result of a query: its readers, its executions, and the memory that it may take."""

from .estimate import Estimate
from .result import Result

__all__ = ["Estimate", "Result"]
