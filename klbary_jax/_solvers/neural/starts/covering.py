"""Further training on paths that are pushed through the modes which a learner seldom visits.

A heavy tail under the experts can give the optimum a far mode with a percent or two of its mass. A batch of the
learner's own paths then holds too few there to learn from, and yet that mode carries much of a belief's mean.
"""

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array
from scipy import special

from ...._simulation import Pushes
from .. import tuning
from ..training.batches import Setup
from ..training.gauss_newton import GaussNewton
from ..training.loop import State
from ..training.planning import floats
from .fitting import tried
from .stages import Staged, Stages


def _with_pushes_to(setup: Setup, peaks: Pushes) -> Setup:
    """With pushes that go part or all of the way to these peaks. Their number is fixed, to share compiled code."""
    repeated = np.resize(peaks[: tuning.MODES_PUSHED_TO], (tuning.MODES_PUSHED_TO, *peaks.shape[1:]))
    pushes = floats(np.concatenate([share * repeated for share in tuning.PUSH_SHARES]))
    if setup.pushes is not None:
        pushes = jnp.concatenate([setup.pushes, pushes])
    return setup._replace(pushes=pushes)


def _heavy_loss(setup: Setup, state: State, key: Array) -> float:
    """The part of E[w^2] that comes from heavy weights w, which have mean 1 over the learner's paths.

    The effective sample is 1 / E[w^2]. The pushed paths show the heavy weights that the learner's own would not.
    """
    trials = [tried(setup, state, key, number) for number in range(tuning.HEAVY_BATCHES)]
    shares = special.softmax(np.concatenate([np.asarray(trial.log_ratio, float) for trial in trials]))
    log_weights = np.concatenate([trial.log_weights(state.eta) for trial in trials])
    log_weights -= special.logsumexp(log_weights, b=shares)
    is_heavy = log_weights > np.log(tuning.HEAVY_WEIGHT)
    with np.errstate(over="ignore"):
        return float(np.sum(shares[is_heavy] * np.exp(2 * log_weights[is_heavy])))


def through_modes(stages: Stages, first: Staged) -> Staged:
    """Train further if the search found modes that the paths visit too seldom. If that fails, `first` stands."""
    plan = stages.plan
    if first.modes.peaks is None or not isinstance(plan.trainer, GaussNewton):
        return first
    setup = _with_pushes_to(plan.training, first.modes.peaks)
    key = jr.fold_in(stages.key, 2**27)
    if not first.modes.lost and _heavy_loss(setup, first.trained.state, key) < tuning.MOST_HEAVY_LOSS:
        return first

    covering = plan._replace(trainer=GaussNewton(plan.trainer.tolerance, covers=True), training=setup)
    trained = stages._replace(plan=covering, key=key).trained(first.trained.state, "training through far modes")
    if trained.ending != "converged":
        return first
    modes = stages.modes(trained) if first.modes.lost else first.modes
    return first if modes.lost else Staged(trained, modes, plan)
