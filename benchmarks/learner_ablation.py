"""The learners' heuristics, each switched off in turn on the problems that it is meant for. Arguments choose problems.

A compiled program reads these numbers through a callback, so that a problem compiles once for all of them.
"""

import math
import os
import sys

import jax
import jax.random as jr
import numpy as np

import klbary_jax as kb
from klbary_jax._base import is_transforming
from klbary_jax._solvers.neural import tuning
from tests.cases import case
from tests.held import held
from tests.reference import known

from .common import row

OFF = {
    "LEAST_LOSS_WEIGHT": 0,
    "HEALTHY_SAMPLE": 0,
    "LARGEST_LOG_STEP": math.inf,
    "ETA_RIDGE": 0,
    "BIN_PATHS": 0,
    "TRUST_RADIUS": math.inf,
    "MOST_BEND": math.inf,
    "LEAST_DAMPING": 0,
    "SIGNAL_KEPT": 0,
    "EDGE_FOCUS": 1e6,
    "CONTESTED_MARGIN": math.inf,
    "CONTROL_CLIP": math.inf,
    "RATIO_ERRORS": 0,
    "UNSEEN_BIN": 0,
}
STEPS = "HEALTHY_SAMPLE", "LARGEST_LOG_STEP", "ETA_RIDGE", "TRUST_RADIUS", "MOST_BEND", "LEAST_DAMPING", "SIGNAL_KEPT"
PROBLEMS = {
    "moments": (case, (*STEPS, "RATIO_ERRORS", "CONTROL_CLIP")),
    "tail": (case, (*STEPS, "LEAST_LOSS_WEIGHT", "RATIO_ERRORS")),
    "two-peaks": (held, ("BIN_PATHS", "UNSEEN_BIN", "ETA_RIDGE", "LARGEST_LOG_STEP", "HEALTHY_SAMPLE")),
    "cir-pair-zero": (known, ("CONTESTED_MARGIN", "EDGE_FOCUS", "CONTROL_CLIP")),
}


def main(names):
    usual = {name: vars(tuning).pop(name) for name in OFF}
    now = dict(usual)

    def read(name):
        if name not in now:
            raise AttributeError(name)
        value = lambda: np.float32(now[name])
        return jax.pure_callback(value, jax.ShapeDtypeStruct((), np.float32)) if is_transforming() else now[name]

    tuning.__getattr__ = read
    row("problem", "without", "error in the divergence", "stated", "last losses", "updates", "failure")
    for name in names:
        (problem, truth), heuristics = ((each := PROBLEMS[name][0](name)).problem, each.divergence), PROBLEMS[name][1]
        for heuristic in (None, *heuristics):
            now.update(usual | ({heuristic: OFF[heuristic]} if heuristic else {}))
            found = kb.solve(problem, kb.LearnValue(max_steps=100), key=jr.key(0), throw=False)
            figures = float(found.divergence) - truth, float(found.error), float(np.mean(found.history.loss[-4:]))
            row(name, heuristic or "", *figures, len(found.history.loss), found.message[:40])


if __name__ == "__main__":
    os.environ["KLBARY_CACHE"] = "off"  # its key holds the source, and so would not see the change
    main(sys.argv[1:] or PROBLEMS)
