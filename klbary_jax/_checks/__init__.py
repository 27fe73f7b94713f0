"""What can be known against a problem before it is solved, and against an answer afterwards.

Only those named `require` raise, as a problem is built. The others add to a status, and never lose an answer.
"""

from .inputs import check_beliefs
from .jumps import require_sound_jumps, with_sizes_checked
from .precision import COARSEST_STATE, state_rounding, with_unseen_errors
from .start import require_agreement, require_scalar_statistics, require_sound_start
from .tails import with_tails_checked

__all__ = [
    "COARSEST_STATE",
    "check_beliefs",
    "require_agreement",
    "require_scalar_statistics",
    "require_sound_jumps",
    "require_sound_start",
    "state_rounding",
    "with_sizes_checked",
    "with_tails_checked",
    "with_unseen_errors",
]
