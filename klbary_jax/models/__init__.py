"""Ready-made models. Each returns a plain `Problem`, with one expert for each entry of a list of drift parameters."""

from ._equity import black_scholes, heston
from ._rates import cir, hull_white, vasicek

__all__ = ["black_scholes", "cir", "heston", "hull_white", "vasicek"]
