"""500 random problems with known answers: how many come out right, refused and wrong."""

import collections

from tests import known

from .common import row

FORMS, SEEDS = 50, 10

counts, errors = collections.Counter(), []
for i, form in enumerate(known.forms(FORMS)):
    for seed in range(SEEDS * i, SEEDS * (i + 1)):
        verdict, solution, truth = known.judge(form, seed)
        counts[verdict] += 1
        if verdict == "right":
            errors.append(abs(float(solution.divergence) - truth))
        else:
            print(verdict, form, seed, f"truth {truth:.6g}", solution, flush=True)
errors.sort()
row("right", "refused", "wrong", "median error", "largest error")
row(counts["right"], counts["refused"], counts["wrong"], float(errors[len(errors) // 2]), float(errors[-1]))
