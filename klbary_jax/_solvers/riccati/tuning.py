"""Riccati's tuned numbers, each with what it trades."""

STEPS_PER_BYTE = 32  # of a float, so 128 in float32: more costs time, and gains nothing above rounding
REFINEMENT = 4  # times the steps at each retry: fewer retries to compile, against overshooting
MOST_REFINEMENTS = 3  # stiffer problems solved, against the wait before a refusal
STEPS_PER_BREAK = 4  # one step on each side of it, halved for the error estimate
STIFFEST_STEP = 0.4  # mean reversion in half a step: beyond it explicit steps are unstable
CONCAVITY = 1e-4  # of a belief's largest eigenvalue: a smaller negative one is rounding, and blames no belief
GRADING = 3  # of the steps towards a date: a tight variance is followed, at the cost of longer first steps
MATRICES, COPIES = 12, 8.0  # held at each step, to refuse what would not fit in memory
