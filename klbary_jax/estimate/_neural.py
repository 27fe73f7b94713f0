"""Fitting a neural SDE by its likelihood with a PIT penalty, stopping on held-out days."""

import warnings
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from .._base import as_count, as_floats, as_key, compiled, replace, require
from .._problem import Affine
from .._tracing import without_lapack
from ._affine import fit_exactly, note_on_unmet
from ._calendars import Calendar
from ._experts import Experts, Steps, pit_distance
from ._networks import NeuralDiffusion, NeuralDrift, Units, new_network
from ._series import as_moves, split_periods

Pair = tuple[NeuralDrift, NeuralDiffusion]
_ROUND, _PATIENCE = 10, 20
_COARSEST = 0.5  # time constants between two rows
_STRAY_SHARE = 0.005  # of the days on each side: too few to learn a volatility from, and often bad quotes


class Rows(NamedTuple):
    """Indices padded to one size, so that every stage of training shares its compiled code."""

    indices: Any
    length: Any


@compiled
def _train(
    pair: Pair, data: Steps, fitted: Rows, held: Rows, rates: Array, penalty: Array, max_rounds: int, key: Array
) -> Any:
    """Train on the moves `fitted`, and return the best model on `held` if it beats the start beyond noise.

    `rates` are the learning rates of the drift and the volatility, then the standard errors to beat it by.
    """
    optimiser = optax.chain(optax.adam(1.0))
    # One move says very little about the drift, so batches grow with the history.
    batch = int(np.clip(fitted.indices.size // 8, 256, 4096))
    rebuilt = lambda networks: tuple(
        replace(part, network=network) for part, network in zip(pair, networks, strict=True)
    )

    def terms(networks: Any, rows: Array) -> tuple[Array, Array]:
        drift, diffusion = rebuilt(networks)
        one = lambda row, x: data.terms(row, drift(0.0, x), without_lapack(diffusion, jnp.zeros(()), x))
        return jax.vmap(one)(rows, data.xs[rows])

    def loss(networks: Any, rows: Array) -> Array:
        log_likelihood, pit = terms(networks, rows)
        return penalty * jnp.sum(pit_distance(pit)) - jnp.mean(log_likelihood)

    def update(carry: Any, rows: Array) -> tuple[Any, None]:
        networks, smoothed, inner = carry
        changes, inner = optimiser.update(jax.grad(loss)(networks, rows), inner)
        changes = tuple(map(optax.tree.scale, rates[:2], cast(Any, changes)))
        networks = optax.apply_updates(networks, changes)
        # The running mean of the weights is what gets judged: it is free of the batches' jitter.
        return (networks, optax.incremental_update(networks, smoothed, 0.03), inner), None

    def one_round(state: Any) -> Any:
        carry, best, gain, best_round, count = state
        rows = fitted.indices[jr.randint(jr.fold_in(key, count), (_ROUND, batch), 0, fitted.length)]
        carry, _ = jax.lax.scan(update, carry, rows)
        gains = terms(carry[1], held.indices)[0] - before
        sure = jnp.mean(gains, where=counted) - rates[2] * jnp.std(gains, where=counted) / held.length**0.5
        best = jax.tree.map(lambda new, old: jnp.where(sure > gain, new, old), carry[1], best)
        return carry, best, jnp.fmax(sure, gain), jnp.where(sure > gain, count, best_round), count + 1

    networks: Any = tuple(part.network for part in pair)
    counted = jnp.arange(held.indices.size) < held.length
    before = terms(networks, held.indices)[0]
    first = (networks, networks, optimiser.init(networks)), networks, jnp.zeros(()), 0, 0
    go_on = lambda state: (state[4] < max_rounds) & (state[4] < 1.5 * state[3] + _PATIENCE)
    return rebuilt(jax.lax.while_loop(go_on, one_round, first)[1])


def _hold_out(rows: np.ndarray, total: int) -> tuple[Rows, Rows]:
    """Every fourth block of days. Blocks, since neighbouring days share their volatility."""
    held = np.arange(len(rows)) // int(np.clip(len(rows) // 24, 1, 250)) % 4 == 3
    return Rows(np.resize(rows[~held], total), np.asarray(np.sum(~held))), Rows(
        np.resize(rows[held], total // 4), np.asarray(held.sum())
    )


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
) -> Experts:
    """Fit a neural SDE to the whole history, then retrain its drift on each period.

    Training starts from the affine fit and keeps only what held-out days confirm by more than its
    noise. So where a history is too short to tell the periods apart, the experts come out the same.
    The likelihood is exact for the affine part, and Euler's for what the networks add to it.
    The first three arguments and `calendar` are those of `fit_affine`.

    Args:
        key: A JAX random key.
        pit_penalty: zeta, the weight of the PIT penalty against the mean negative log-likelihood.
        width: Units in each hidden layer.
        depth: Hidden layers. The paper uses 5.
        max_steps: The most updates in each stage of training.
    """
    moves, keys = as_moves(times, values, calendar), jr.split(as_key(key))
    groups, d = split_periods(moves, periods), moves.xs.shape[1]
    penalty, max_rounds = (as_floats(pit_penalty, "pit_penalty"), -(-as_count(max_steps, "max_steps") // _ROUND))
    require(penalty, lambda value: value >= 0, "`pit_penalty` must not be negative.")
    everything = np.arange(len(moves.dts))
    fit = fit_exactly(moves, [everything])
    matrix, offset = fit.drifts[0, :, :-1], fit.drifts[0, :, -1]
    notes = [*moves.notes, *note_on_unmet(moves, fit.unmet)]
    if (pull := np.abs(np.linalg.eigvals(matrix)).max() * np.median(moves.dts)) > _COARSEST:
        notes.append(
            f"The rows lie {pull:.2g} of the fastest mean reversion's time constants apart. The networks' likelihood "
            "holds the state still between two rows, so that spacing is too coarse for it. Use `fit_affine`."
        )
        warnings.warn(notes[-1], stacklevel=2)
    floats = lambda *parts: (jnp.asarray(part, float) for part in parts)
    units = Units(*floats(moves.xs.mean(axis=0), moves.xs.std(axis=0), fit.root, np.median(moves.dts)))
    rng = np.random.default_rng(np.asarray(jr.key_data(keys[0])))
    network = lambda outputs, bent: new_network(
        d, as_count(width, "width"), as_count(depth, "depth"), outputs, bent, rng
    )
    pair = (
        NeuralDrift(Affine(matrix, offset), units, network(d, True)),
        NeuralDiffusion(units, network(d * (d + 1) // 2 + 1, False), *floats(_support(moves.xs))),
    )

    data = Steps.of(moves, matrix, fit.root)

    def train(pair: Pair, rows: np.ndarray, *rates: float) -> Pair:
        fitted, held = _hold_out(rows, len(moves.dts))
        return _train(pair, data, fitted, held, jnp.asarray(rates, float), penalty, max_rounds, keys[1])

    pair = train(pair, everything, 0, 2e-3, 1)
    pair = train(pair, everything, 5e-3, 0, 2)
    drifts = tuple(train(pair, rows, 5e-3, 0, 2)[0] if len(groups) > 1 else pair[0] for rows in groups)
    return Experts(
        drifts, pair[0], pair[1], jnp.asarray(moves.last, float), moves.calendar, tuple(notes), moves.names, moves.axis
    )
