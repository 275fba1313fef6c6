"""Scenario models: many possible years, drawn inside the compiled loop."""

from hppjax.scenarios.bootstrap import Bootstrap
from hppjax.scenarios.drawing import sample
from hppjax.scenarios.synthetic import Synthetic

__all__ = ["Bootstrap", "Synthetic", "sample"]
