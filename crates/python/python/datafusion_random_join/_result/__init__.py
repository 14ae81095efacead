"""The result of a query: its readers, its executions, and the memory that it may take."""

from .result import Result

__all__ = ["Result"]
