"""Sources of jumps: what a user states, and the experts' geometric mean."""

from .sizes import Sizes
from .sources import Candidates, Source, sources_for
from .stated import Jumps, as_jumps, of_one_model, with_coarse_sizes

__all__ = ["Candidates", "Jumps", "Sizes", "Source", "as_jumps", "of_one_model", "sources_for", "with_coarse_sizes"]
