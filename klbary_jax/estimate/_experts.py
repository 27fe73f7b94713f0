"""Estimated experts, and how well they describe a series."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import compiled, on_device, padded, padded_size, product, solve
from .._beliefs import Belief
from .._calendar import DAY_LENGTH, OpenHours, TimeAxis
from .._problem import Affine, Drift, Problem
from .._tracing import without_lapack
from ._calendars import MONDAY_TO_FRIDAY, TRADING_DAYS, Calendar
from ._networks import NeuralDiffusion, NeuralDrift, NeuralSDE
from ._one_row import simulate_rows
from ._series import Moves, as_moves
from ._transition import against_euler

_BANDWIDTH = 0.01


class Steps(NamedTuple):
    """Moves, with what makes Euler's likelihood exact for an affine drift and a constant volatility."""

    xs: Float[Array, "moves d"]
    dxs: Float[Array, "moves d"]
    dts: Float[Array, " moves"]
    of_drift: Float[Array, "lengths d d"]
    of_root: Float[Array, "lengths d d"]
    places: Int[Array, " moves"]  # among the lengths

    @staticmethod
    def of(moves: Moves, matrix: Any, root: Any) -> "Steps":
        d = moves.xs.shape[1]
        matrix, root = (np.asarray(each, float).reshape(d, d) for each in (matrix, root))
        *factors, places = against_euler(matrix, root, moves.dts)
        return Steps(*(on_device(np.array(part, float)) for part in (*moves[:3], *factors)), places=on_device(places))

    def padded_to(self, size: int) -> "Steps":
        """With the last move repeated, so that histories of nearby lengths share a program."""
        by_move = {name: padded(getattr(self, name), size) for name in ("xs", "dxs", "dts", "places")}
        return self._replace(**by_move)

    def terms(self, row: Array, drift: Array, root: Array) -> tuple[Array, Array]:
        """One move's log-likelihood, and its PIT in each coordinate. `root` is lower triangular."""
        drift, root = product(self.of_drift[self.places[row]], drift), product(self.of_root[self.places[row]], root)
        return _gaussian_terms(drift, root, self.dxs[row], self.dts[row])


def _gaussian_terms(drift: Array, root: Array, dx: Array, dt: Array) -> tuple[Array, Array]:
    shock = (dx - drift * dt) / jnp.sqrt(dt)
    white = solve(root, shock)
    log_likelihood = -jnp.sum(white**2 + jnp.log(2 * jnp.pi * dt)) / 2 - jnp.sum(jnp.log(jnp.abs(jnp.diag(root))))
    return log_likelihood, jax.scipy.special.ndtr(shock / jnp.linalg.norm(root, axis=1))


def pit_distance(pit: Float[Array, "moves d"], counted: Bool[Array, "moves 1 1"] | None = None) -> Float[Array, " d"]:
    """int (f(u) - 1)^2 du, for f the PITs' Gaussian kernel density, reflected at 0 and 1.

    A reflected kernel is a cosine series, so the integral is a sum of squares.
    """
    waves = jnp.pi * jnp.arange(1, round(1 / _BANDWIDTH) + 1)
    return (
        2
        * jnp.mean(jnp.cos(pit[..., None] * waves), axis=0, where=counted) ** 2
        @ jnp.exp(-((waves * _BANDWIDTH) ** 2))
    )


class Score(NamedTuple):
    """How well a model describes a series.

    Attributes:
        log_likelihood: Of each move.
        pit: The probability integral transform of each move and coordinate. Uniform if the model is right.
        pit_distance: For each coordinate, the squared distance of the PITs' density from 1: the penalty.
        pit_ks: For each coordinate, their Kolmogorov-Smirnov distance from uniform.
    """

    log_likelihood: np.ndarray
    pit: np.ndarray
    pit_distance: np.ndarray
    pit_ks: np.ndarray


class Experts(eqx.Module):
    """A drift for each period of a history, and their shared volatility. With dates, time is in years.

    Attributes:
        drifts: The experts, oldest period first.
        pooled: The drift fitted to the whole history.
        diffusion: A matrix, or a function of (t, x).
        last: The state at the last row that has any value. Its blanks hold their conditional means.
        calendar: How dates were turned into years.
        notes: What was assumed, and which rows were left out.
        names: The columns' labels, which `problem` gives to the coordinates.
        trending: The names, or else the indices, of the columns whose levels predict nothing.
    """

    drifts: tuple[Drift, ...]
    pooled: Drift
    diffusion: Array | Drift
    last: Float[Array, "*state"]
    calendar: Calendar = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    names: tuple[str, ...] | None = eqx.field(static=True, default=None)
    _axis: TimeAxis | None = eqx.field(static=True, default=None, repr=False)  # the history's, from its last row
    trending: tuple[str | int, ...] = eqx.field(static=True, default=())

    def problem(
        self, weights: Any = None, *, horizon: Any, beliefs: Sequence[Belief] = (), x0: Any = None, start: Any = None
    ) -> Problem:
        """The `Problem` of combining these experts, from the last state and date unless `x0` and `start` are given.

        Dates are read and shown by the history's own calendar.
        """
        return Problem(
            self.drifts,
            weights,
            diffusion=self.diffusion,
            x0=self.last if x0 is None else x0,
            horizon=horizon,
            beliefs=beliefs,
            names=self.names,
            start=self._axis if start is None else self._axis_from(start),
        )

    def _axis_from(self, start: Any) -> TimeAxis:
        if self._axis is not None:
            return self._axis.moved_to(start)
        axis = TimeAxis.starting(start)
        if self.calendar != "trading":
            return axis
        # Experts from a file of format 1 or 2 know how their days were counted, and no more.
        weekdays = OpenHours.each_day(MONDAY_TO_FRIDAY, 0, DAY_LENGTH, TRADING_DAYS)
        return dataclasses.replace(axis, day_count=weekdays, row_time=0).moved_to(start)

    def score(self, times: Any, values: Any = None, *, expert: int | None = None) -> Score:
        """The likelihood and PIT diagnostics of a series, under the pooled drift or one expert's."""
        moves = _in_order_of(as_moves(times, values, self.calendar), self.names)
        if moves.last.shape != self.last.shape:
            raise ValueError(f"`values` must have rows of shape {self.last.shape}, not {moves.last.shape}.")
        drift = self.pooled if expert is None else self.drifts[expert]
        affine, d = drift.affine if isinstance(drift, NeuralDrift) else drift, self.last.size
        root = self.diffusion.units.root if isinstance(self.diffusion, NeuralDiffusion) else self.diffusion
        known = isinstance(affine, Affine) and not callable(root) and getattr(affine.matrix, "size", 0) == d * d
        steps = Steps.of(moves, *((cast(Any, affine).matrix, root) if known else (np.zeros((d, d)), np.eye(d))))
        if isinstance(drift, NeuralDrift) and isinstance(self.diffusion, NeuralDiffusion):
            simulation = simulate_rows(NeuralSDE(drift, self.diffusion), moves.xs, moves.dts, np.random.default_rng(0))
            steps = simulation.defects().allowed_for(steps)
        count = len(steps.xs)
        found = _score(self.last.shape, self.diffusion, drift, steps.padded_to(padded_size(count)), np.int32(count))
        log_likelihood, pit = (np.asarray(each)[:count] for each in found[:2])
        distance = np.asarray(found[2])
        middles = (np.arange(len(pit))[:, None] + 0.5) / len(pit)
        return Score(
            log_likelihood, pit, distance, np.max(np.abs(np.sort(pit, axis=0) - middles), axis=0) + 0.5 / len(pit)
        )


def _in_order_of(moves: Moves, names: tuple[str, ...] | None) -> Moves:
    """The moves of the columns that have these names, where both sides have names."""
    if moves.names is None or names is None or len(names) == len(moves.names) == 1:
        return moves
    for name in names:
        if name not in moves.names:
            raise ValueError(f"`values` has no column {name!r}; it has {list(moves.names)!r:.400}.")
    order = [moves.names.index(name) for name in names]
    return moves._replace(xs=moves.xs[:, order], dxs=moves.dxs[:, order], last=moves.last[order], names=names)


@compiled
def _score(
    shape: tuple[int, ...], diffusion: Array | Drift, drift: Drift, steps: Steps, count: np.int32
) -> tuple[Array, Array, Array]:
    """Only the first `count` steps are the history's own."""

    def terms(row: Array, x: Array) -> tuple[Array, Array]:
        point = jnp.zeros(()), x.reshape(shape)
        root = without_lapack(diffusion, *point) if callable(diffusion) else diffusion
        return steps.terms(row, drift(*point).reshape(-1), root.reshape(x.size, x.size))

    log_likelihood, pit = jax.vmap(terms)(jnp.arange(len(steps.xs)), steps.xs)
    return log_likelihood, pit, pit_distance(pit, jnp.arange(len(pit))[:, None, None] < count)
