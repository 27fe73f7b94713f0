"""Ready-made models. Each returns a plain `Problem`, with one expert for each entry of a list of drift parameters.

Parameters and `weights` that are labelled by expert, in a Series or a dict, are matched by those labels.
"""

from ._equity import black_scholes, heston
from ._jumps import bates, compound_poisson, merton
from ._rates import cir, hull_white, vasicek

__all__ = ["bates", "black_scholes", "cir", "compound_poisson", "heston", "hull_white", "merton", "vasicek"]
