"""Problems that nothing was tuned on. `make bench ONLY=trust` runs 560, of every form."""

import pytest

from tests import known

QUICK = ["mean", "average", "tied_losses"]
SLOW = ["second moment", "regimes", "call", "plain", "maximum", "relu", "barrier", "counts"]


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_right_within_its_own_error(name):
    for seed in range(1000, 1003):
        verdict = known.judge(name, seed)
        # Beside a barrier the drift may be sharper than any step.
        assert verdict.word == "right" or (verdict.word, name) == ("needs weights", "barrier"), (seed, verdict)
