"""Small plots. Each draws on the axes it is given, or on new ones, and returns them. Needs the `plot` extra."""

from ._beliefs import comparison, law
from ._forecasts import attribution, forecast
from ._models import drift, fans, jump_rate, terminal
from ._smiles import pit, smile_bands
from ._style import colour
from ._training import beliefs, log_densities, loss

__all__ = [
    "attribution",
    "beliefs",
    "colour",
    "comparison",
    "drift",
    "fans",
    "forecast",
    "jump_rate",
    "law",
    "log_densities",
    "loss",
    "pit",
    "smile_bands",
    "terminal",
]
