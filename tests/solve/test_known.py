"""Problems that nothing was tuned on. `make bench ONLY=trust` runs 500, of every form."""

import pytest

from tests import known

QUICK = ["mean", "average", "tied_losses"]
SLOW = ["second moment", "regimes", "call", "plain", "maximum", "relu", "root_wall", "barrier", "box_in_the_plane"]
SHARP = {"barrier", "box_in_the_plane"}  # whose drift may be sharper than a step or a cell


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_right_within_its_own_error(name):
    for seed in range(1000, 1003):
        verdict = known.judge(name, seed)
        assert verdict.word == "right" or (verdict.word == "needs weights" and name in SHARP), (seed, verdict)
