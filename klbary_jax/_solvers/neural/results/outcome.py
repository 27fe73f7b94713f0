"""From a trained network to an answer, with its status."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...._base import Status, replace
from ...._simulation import build_grid, find_fault
from ...._system import Answer, Figures, History, Steering, System
from ...base import Request
from .. import tuning
from ..training.loop import State, Trained
from ..training.planning import Plan, floats
from .blame import ran_away, verdict
from .finishing import final_estimate
from .modes import Finding


def _history(system: System, trained: Trained) -> History:
    entries = trained.entries
    return History(*map(floats, (entries.loss, entries.beliefs + np.asarray(system.rows.offsets), entries.eta)))


def partial_answer(system: System, state: State, trained: Trained | None, status: Status) -> Answer:
    """A model with no final sample behind it, and so no divergence or value function."""
    unknown, history = floats(np.nan), trained and _history(system, trained)
    policy = replace(state.policy, time_offset=unknown * state.policy.time_offset)
    return Answer(
        Figures(state.eta, unknown, unknown * state.eta, unknown, state.covariance, status), policy, None, history
    )


def final_answer(
    request: Request, trained: Trained, plan: Plan, key: Array, modes: Finding, tolerance: float
) -> Answer:
    """Find eta and the divergence on a large sample, and say whose fault a failure is."""
    system, policy, final = plan.finishing.system, plan.trainer.polished(trained.state), plan.finishing
    done, offset = final_estimate(final, policy, trained.state.eta, key, tuning.FINAL_CHUNKS, tolerance)
    if offset is not None:
        policy = replace(policy, eta=trained.state.eta, remaining=offset.remaining, time_offset=offset.values)
    status = done.status.flag("lost_mode", modes.refused)
    # `move_eta` overshoots by up to half the time step's bias. The divergence is quadratic, so `miss` may hold gap / 4.
    gap = float(done.gap)
    allowed = tuning.POOR_MISS + tuning.POOR_MISS_PER_BELIEF * done.eta.size + gap / 4
    poor = not gap <= max(tuning.POOR_GAP, tuning.POOR_GAP_SHARE * float(done.divergence)) or float(done.miss) > allowed
    if trained.ending != "converged" or poor:
        status = status.flag("not_converged", True)
        # Scenarios from a training that was cut short cannot show that the beliefs are at fault.
        if trained.ending == "limit" and len(trained.entries.loss) < tuning.FEWEST_UPDATES:
            status = Status.fine(done.eta.size).flag("not_converged", True)
    trusted = not poor and trained.ending == "converged"
    doubtful = status.has("few_effective_scenarios", "nearly_dependent") & (not trusted)
    broke = trained.ending == "broken" and status.has("not_converged")
    if status.has("infeasible", "infinite_multiplier") or doubtful or broke:
        # At a given eta the targets play no part.
        own = Status.fine(done.eta.size).flag("training_failed", True)
        status = verdict(system, final.steps, key) if request.eta is None else own
    if done.status.has("nonfinite_drift", "nonfinite_belief"):
        grid, paths = build_grid(system.timeline, "graded", final.steps), tuning.FINAL_CHUNKS * final.num_paths
        fault = find_fault(system, None, Steering(policy, system), key, paths, grid, None)
        cause = Status.fine(done.eta.size).flag(
            "training_failed", ran_away(system, trained.state.policy, grid, key, paths)
        )
        return partial_answer(
            system, trained.state, trained, cause.then(done.status if fault.has("nonfinite_belief") else fault)
        )
    figures = Figures(done.eta, done.divergence, done.achieved, done.error, done.covariance, status)
    return Answer(figures, policy, done.shifts, _history(system, trained), several_modes=jnp.asarray(modes.several))
