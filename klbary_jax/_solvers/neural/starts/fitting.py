"""Starting a learner from the mean field: its profiles, its multipliers, and the time steps that it needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from ...._base import compiled, replace
from ...._simulation import PathTerms
from ...._system import System
from ...transform import LogTransform
from .. import tuning
from ..model.features import Features
from ..training.batches import Setup, draw, raw_means, spread
from ..training.loop import Entry, Progress, State, Trained
from ..training.multipliers import move_eta
from ..training.pilot import standardising
from .mean_field import Lines, flat_profiles, solve_lines, tabulate


def has_mean_field(system: System, transform: LogTransform) -> bool:
    """Whether all is continuous, and the noise may be constant once prices are in logarithms."""
    if not system.is_continuous or system.lacks_noise or system.boundary.is_touched or system.jumps:
        return False
    constant = transform.bounded is None or bool(np.asarray(transform.bounded).any(axis=0).all())
    return constant and system.x0.size <= tuning.MOST_AXES


class Means(NamedTuple):
    mean: float  # of the log weights
    log_mean: float  # of the weights. It exceeds the other by the gap
    error: float  # its standard error


class Trial(NamedTuple):
    """A batch of a model's paths, and the multipliers that it suggests."""

    ts: Array
    ys: Array  # the transformed states
    outcome: PathTerms
    log_ratio: Array
    features: Features  # standardised on these paths
    covariance: Array
    entry: Entry

    def log_weights(self, eta: Array) -> np.ndarray:
        """The optimum's log density against the model's, up to a constant, in float64."""
        varsigma, values, density = (np.asarray(each, float) for each in self.outcome[:3])
        return -varsigma - values @ np.asarray(eta) - density

    def means(self, eta: Array) -> Means:
        log_weights = self.log_weights(eta)
        own = np.exp(np.asarray(self.log_ratio, float))
        with np.errstate(invalid="ignore"):
            weights = own / own.sum() * np.exp(log_weights - log_weights.max())
            error = np.sqrt(np.sum((weights / weights.sum() - own / own.sum()) ** 2))
            return Means(own @ log_weights / own.sum(), log_weights.max() + np.log(weights.sum()), error)

    def gap(self, eta: Array) -> float:
        mean, log_mean, _ = self.means(eta)
        return log_mean - mean


@compiled
def _try(setup: Setup, state: State, key: Array, number: np.ndarray, rate: Any) -> Trial:
    batch, features = draw(setup, state.policy, jr.fold_in(key, number)), state.policy.features
    eta, covariance = move_eta(setup, batch, state.eta, state.covariance, rate, 1 - rate, jnp.asarray(False))
    loss, ts = spread(batch.outcome.log_weights(state.eta), batch.loss_weights)[1], batch.grid.starts.t
    track, whitener = standardising(setup.system, features.transform, features.growth, ts, batch.xs)
    features, entry = replace(features, track=track, whitener=whitener), Entry(loss, raw_means(batch), eta, loss)
    ys = jax.vmap(jax.vmap(features.transform))(batch.xs)
    return Trial(ts, ys, batch.outcome, batch.log_ratio, features, covariance, entry)


def tried(setup: Setup, state: State, key: Array, number: int = 0, rate: float = 1.0) -> Trial:
    # Like the pilot it is repeated on each host, which must see all of its paths.
    setup, state = setup._replace(num_paths=tuning.TRIAL_PATHS, mesh=None), state._replace(ledger=None)
    return _try(setup, state, key, np.asarray(number), np.asarray(rate, state.eta.dtype))


class Fitted(NamedTuple):
    trained: Trained  # "converged" if it leaves a network too little to learn
    steps: int


def _fitted(
    setup: Setup, state: State, plain: Trial, columns: np.ndarray, key: Array, progress: Progress
) -> tuple[State, list[Trial], bool]:
    """Each round averages over the last one's paths. Also says whether eta settled."""
    system, transform, last, trials = setup.system, state.policy.features.transform, plain, []
    spreads = np.max(np.std(np.asarray(plain.ys) @ np.linalg.inv(columns).T, axis=1), axis=0)
    reach = np.minimum(tuning.LINE_DEVIATIONS * spreads, tuning.LINE_REACH * np.maximum(1, spreads))
    columns, reach = (each.astype(state.eta.dtype) for each in (columns, reach))

    def settles(lines: Lines, rate: float) -> bool:
        nonlocal state, last
        eta = jnp.asarray(last.entry.eta)
        profiles = solve_lines(lines, system.rows.layout.running, eta)
        state = state._replace(policy=replace(state.policy, profiles=profiles), eta=eta)
        last = tried(setup, state._replace(covariance=last.covariance), key, 1 + len(trials), rate)
        trials.append(last._replace(ys=None))
        progress.advance(1, float(last.entry.loss))
        step = (np.asarray(last.entry.eta) - np.asarray(state.eta)) / rate
        return bool(step @ np.asarray(last.covariance) @ step < tuning.SETTLED * (step.size + 2) / tuning.TRIAL_PATHS)

    def one_round() -> tuple[Lines, bool]:
        lines = tabulate(system, transform, columns, reach, last.ts, last.ys)
        return lines, any(settles(lines, 1) for _ in range(tuning.MOST_START_UPDATES))

    lines, settled = [one_round() for _ in range(tuning.START_ROUNDS)][-1]
    if settled and setup.solving and state.eta.size:
        # Shrinking steps average the batches' noise.
        settled = np.mean([settles(lines, 1 / n) for n in range(2, tuning.AVERAGED_UPDATES)]) > 0.5
    state = state._replace(policy=replace(state.policy, features=last.features), covariance=last.covariance)
    return state, trials, bool(settled)


def mean_field_start(
    setup: Setup, state: State, columns: np.ndarray, key: Array, tolerance: float, free: bool, progress: Progress
) -> Fitted | None:
    """`None` unless it does most of the work. If the steps are `free`, they rise while they cause most of its gap."""
    progress.begin("mean field")
    flat = flat_profiles(setup.system, state.policy.features.transform)
    state = state._replace(policy=replace(state.policy, profiles=flat))
    plain = tried(setup, state, key)
    state, trials, settled = _fitted(setup, state, plain, columns, key, progress)
    gain, gap = trials[-1].means(state.eta).mean - plain.means(state.eta).mean, trials[-1].gap(state.eta)
    if not gain > gap:
        return None
    enough = tolerance * max(setup.system.x0.size, tuning.TOLERANCE_PER_NAT * gain)
    while free and gap > enough and tuning.STEP_GROWTH * setup.steps <= tuning.MOST_START_STEPS:
        finer = setup._replace(steps=tuning.STEP_GROWTH * setup.steps)
        less = tried(finer, state, key).gap(state.eta)
        if not less < max(gap / 2, enough):
            break
        setup, gap = finer, less
    entries = jax.tree.map(lambda *column: np.stack(column), *(trial.entry for trial in trials))
    return Fitted(Trained(state, entries, "converged" if settled and gap <= enough else "limit"), setup.steps)
