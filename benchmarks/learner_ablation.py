"""The learners' heuristics, each switched off in turn on the problems that it is meant for. Arguments choose problems.

A compiled program reads these numbers through a callback, so that a problem compiles once for all of them.
"""

import math
import os
import sys

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import stats

import klbary_jax as kb
from klbary_jax._base import is_transforming
from klbary_jax._solvers.neural import tuning
from tests.cases import brownian, case, event_divergence
from tests.held import held

from .common import row

OFF = {
    "LEAST_LOSS_WEIGHT": 0,
    "HEALTHY_SAMPLE": 0,
    "LARGEST_LOG_STEP": math.inf,
    "ETA_RIDGE": 0,
    "BIN_PATHS": 0,
    "MOST_BEND": math.inf,
    "LEAST_DAMPING": 0,
    "SIGNAL_KEPT": 0,
    "RATIO_ERRORS": 0,
    "UNSEEN_BIN": 0,
}


def named(find, name):
    return lambda: (find(name).problem, find(name).divergence)


def curved_edge():
    belief = kb.Probability(lambda x: jnp.exp(4 * x) < 0.1, equals=0.9)
    return brownian(belief), event_divergence(0.9, stats.norm.cdf(np.log(0.1) / 4))


def emptied_bin():
    """No path of the optimum lies in the last bin, and that bin's share of the average drift's is missed with it."""
    edges, chances = np.array([0, 1.5]), [0.55, 0.45 - 1e-6, 1e-6]
    own = np.diff(stats.norm.cdf([-np.inf, *edges, np.inf]))
    return brownian(kb.Histogram(edges=edges, probabilities=chances)), stats.entropy(chances, own)


def far_target():
    beliefs = kb.Mean(equals=12), kb.Terminal(lambda x: (x - 12) ** 2, equals=0.25)
    return brownian(*beliefs), (12**2 + 0.25 - 1 - np.log(0.25)) / 2


PROBLEMS = {
    "tail": (named(case, "tail"), ("LARGEST_LOG_STEP", "LEAST_LOSS_WEIGHT", "SIGNAL_KEPT")),
    "two-peaks": (named(held, "two-peaks"), ("BIN_PATHS", "ETA_RIDGE")),
    "never": (named(held, "never"), ("LEAST_DAMPING",)),
    "curved_edge": (curved_edge, ("MOST_BEND",)),
    "emptied_bin": (emptied_bin, ("UNSEEN_BIN", "RATIO_ERRORS")),
    "far_target": (far_target, ("HEALTHY_SAMPLE",)),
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
        (problem, truth), heuristics = PROBLEMS[name][0](), PROBLEMS[name][1]
        for heuristic in (None, *heuristics):
            now.update(usual | ({heuristic: OFF[heuristic]} if heuristic else {}))
            found = kb.solve(problem, kb.LearnValue(max_steps=100), key=jr.key(0), throw=False)
            figures = float(found.divergence) - truth, float(found.error), float(np.mean(found.history.loss[-4:]))
            row(name, heuristic or "", *figures, len(found.history.loss), found.message[:40])


if __name__ == "__main__":
    os.environ["KLBARY_CACHE"] = "off"  # its key holds the source, and so would not see the change
    main(sys.argv[1:] or PROBLEMS)
