"""780 random problems with known answers: how many come out right, refused and wrong. Arguments choose the forms."""

import collections
import sys

import numpy as np

from tests import known

from .common import row

WORDS = "right", "poor scenarios", "refused", "wrong"

seeds = dict.fromkeys(known.AWKWARD, 20) | dict.fromkeys(known.GAUSSIAN, 10)
totals, errors = collections.Counter(), []
row("form", *WORDS, "median error", "largest error")
for name in sys.argv[1:] or seeds:
    verdicts = [known.judge(name, seed) for seed in range(seeds[name])]
    for seed, verdict in enumerate(verdicts):
        if verdict.word != "right":
            print(name, seed, *verdict, flush=True)
    counts, own = collections.Counter(verdict.word for verdict in verdicts), [verdict.error for verdict in verdicts]
    totals, errors = totals + counts, errors + own
    row(name, *(counts[word] for word in WORDS), float(np.nanmedian(own)), float(np.nanmax(own)))
row("all", *(totals[word] for word in WORDS), float(np.nanmedian(errors)), float(np.nanmax(errors)))
