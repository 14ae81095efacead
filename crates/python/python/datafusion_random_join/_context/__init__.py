"""The support for a context of datafusion-python. Nothing outside this package imports `datafusion`."""

from .functions import register

__all__ = ["register"]
