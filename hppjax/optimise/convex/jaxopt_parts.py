"""The one import of JAXopt, which is slow and warns. Import this module lazily."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["IterativeSolver", "OptStep"]
