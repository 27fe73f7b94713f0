"""Weighted paths at the beliefs' dates alone, which use a solution's multipliers and nothing else of it."""

import numpy as np
from jaxtyping import Array

from .._base import padded_size
from .._importance import Drawn, Method, method_for
from .._system import Optimum
from .checks import Claim, evidence_of, misses
from .drawing import sampler_for, with_proposal
from .optima import steps_for
from .schedules import Options, schedule_for

_WORK = 2_000_000  # steps of one path, which set the size of a test
_TESTED_PATHS = 8000, 200_000  # the least and the most
_EXACT_LENIENCY = 0.1


def weighted_paths(solved: Optimum, key: Array, num_paths: int | None = None) -> tuple[Drawn, Method]:
    """From the average model, or from a proposal if that is needed. By default as many as take a moment."""
    system = solved.system
    method = method_for(system)
    options = Options(key, _TESTED_PATHS[0], save_at=system.horizon[None])
    schedule = schedule_for(system, options, steps_for(system, method, options), tight=method.exact)
    if num_paths is None:
        num_paths = padded_size(int(np.clip(_WORK / schedule.length, *_TESTED_PATHS)))
    sampler = sampler_for(system, method, schedule._replace(nodes=None), options, eta=solved.figures.eta)
    sampler = with_proposal(sampler._replace(as_they_come=True), Claim.of(solved), options, num_paths)
    return sampler.draw(options, num_paths), method


def survives_simulation(solved: Optimum, key: Array) -> bool:
    """Whether such paths bear a solution out. Exact steps have no bias, and get little allowance for one."""
    drawn, method = weighted_paths(solved, key)
    claim = Claim.of(solved)._replace(leniency=_EXACT_LENIENCY if method.exact else 1.0)
    return not misses(claim, evidence_of(drawn), np.zeros(solved.system.rows.count, bool)).beyond.any()
