"""Fitting a neural SDE to a history, from its affine fit."""

from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from .._base import as_count, as_floats, as_key, require
from .._problem import Affine
from ._affine import fit_exactly, fit_stably, note_on_explosion, note_on_unmet
from ._calendars import Calendar
from ._experts import Experts
from ._networks import NeuralDiffusion, NeuralDrift, NeuralSDE, Units, new_network
from ._nowcast import present_state
from ._series import as_moves, split_periods
from ._training import DRIFT, ROUND, VOLATILITY, Training
from ._trends import as_trending, note_on_trending

_STRAY_SHARE = 0.005  # of the days on each side: too few to learn a volatility from, and often bad quotes


def _support(xs: np.ndarray) -> np.ndarray:
    return np.quantile(xs, [_STRAY_SHARE, 1 - _STRAY_SHARE], axis=0)


def fit_neural(
    times: Any,
    values: Any = None,
    periods: Any = 3,
    *,
    key: PRNGKeyArray,
    pit_penalty: float = 0.1,
    width: int = 16,
    depth: int = 2,
    max_steps: int = 3000,
    calendar: Calendar = None,
    trending: Any = None,
) -> Experts:
    """Fit a neural SDE to the whole history, then retrain its drift on each period.

    Training starts from the affine fit and keeps only what held-out days confirm by more than its
    noise. So where a history is too short to tell the periods apart, the experts come out the same.
    Each change is judged by simulating the model from one row to the next, so the rows may lie far apart.
    The first three arguments, `calendar` and `trending` are those of `fit_affine`.

    Args:
        key: A JAX random key.
        pit_penalty: zeta, the weight of the PIT penalty against the mean negative log-likelihood.
        width: Units in each hidden layer.
        depth: Hidden layers. The paper uses 5.
        max_steps: The most updates in each stage of training.
    """
    moves, keys = as_moves(times, values, calendar), jr.split(as_key(key))
    groups, d = split_periods(moves, periods), moves.xs.shape[1]
    penalty, max_rounds = (as_floats(pit_penalty, "pit_penalty"), -(-as_count(max_steps, "max_steps") // ROUND))
    require(penalty, lambda value: value >= 0, "`pit_penalty` must not be negative.")
    everything = np.arange(len(moves.dts))
    is_trending = as_trending(trending, moves, len(groups))
    fit = (fit_exactly if trending is False else fit_stably)(moves, [everything], is_trending)
    matrix, offset = fit.drifts[0, :, :-1], fit.drifts[0, :, -1]
    notes = [*moves.notes, *note_on_trending(moves, is_trending, trending is not None), *note_on_explosion(fit)]
    notes += note_on_unmet(moves, fit.unmet)
    floats = lambda *parts: (jnp.asarray(part, float) for part in parts)
    units = Units(*floats(moves.xs.mean(axis=0), moves.xs.std(axis=0), fit.root, np.median(moves.dts)))
    # An infinite scale hides a trending level from the drift's network.
    drift_units = units._replace(scale=jnp.where(is_trending, jnp.inf, units.scale))
    rng = np.random.default_rng(np.asarray(jr.key_data(keys[0])))
    network = lambda outputs, bent: new_network(
        d, as_count(width, "width"), as_count(depth, "depth"), outputs, bent, rng
    )
    affine = NeuralSDE(
        NeuralDrift(Affine(matrix, offset), drift_units, network(d, True)),
        NeuralDiffusion(units, network(d * (d + 1) // 2 + 1, False), *floats(_support(moves.xs))),
    )

    training = Training(moves, everything, penalty, max_rounds, keys[1])
    pooled = training.improved(affine, [VOLATILITY, DRIFT])
    drifts = (pooled.drift,)
    if len(groups) > 1:
        drifts = tuple(training._replace(rows=rows).improved(pooled, [DRIFT]).drift for rows in groups)
    return Experts(
        drifts=drifts,
        pooled=pooled.drift,
        diffusion=pooled.diffusion,
        last=jnp.asarray(present_state(moves, fit.drifts[0], fit.sigma), float),
        calendar=moves.calendar,
        notes=tuple(notes),
        names=moves.names,
        _axis=moves.axis,
        trending=moves.columns(is_trending),
    )
