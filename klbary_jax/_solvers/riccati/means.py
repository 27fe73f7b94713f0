"""Beliefs that are linear in the state, at any number of dates, as one linear system.

Under the barycentre such rows are jointly normal: Y = m + G' e, with e standard normal. So K(eta) is the quadratic
K(0) - eta . m + |G eta|^2 / 2, and with U the uncertainties, the rows that bind solve (G' G + U^2) eta = m - target.

That system is solved by a QR factorisation of G. Means at many dates are nearly dependent, running ones most of all,
and forming G' G would square their condition number. The inequalities that bind are found by block principal pivoting:
each pass holds every row that has crossed its bound, and frees every row whose multiplier has the wrong sign.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import Status, compiled_to_repeat, semidefinite_root
from ..._beliefs import Bounds
from ..._dual import Cumulants, DualSolution
from ..._gaussian import Coefficients, Kernel, QuadraticForm, constant_kernels
from . import tuning
from .chain import at_own_steps, backward, sensitivities
from .tables import Tables


class NormalRows(NamedTuple):
    """The rows' law under the barycentre."""

    at_zero: Cumulants
    root: Float[Array, "noises beliefs"]  # G

    def cumulants(self, eta: Float[Array, " beliefs"]) -> Cumulants:
        log_mean, mean, covariance = self.at_zero
        shift = self.root @ eta
        return Cumulants(log_mean - eta @ mean + shift @ shift / 2, mean - shift @ self.root, covariance)


class _Steps(NamedTuple):
    """Each row is its constant, plus a sum of loadings times the steps' ends."""

    kernels: Kernel
    constants: Float[Array, " beliefs"]
    loadings: Float[Array, "steps beliefs d"]


def _with_integrals(coefficients: Coefficients) -> Coefficients:
    """For the state followed by its integral over time."""
    d = coefficients.offset.size
    longer = jax.tree.map(lambda part: jnp.pad(part, [(0, d)] * part.ndim) if part.ndim else part, coefficients)
    return longer._replace(matrix=longer.matrix + np.eye(2 * d, k=-d, dtype=longer.matrix.dtype))


def _steps(tables: Tables) -> _Steps:
    """The segments or, with running rows, the pieces. The state's integral over each piece then gives those rows."""
    constants, slopes, _ = tables.dated.rows
    if tables.running is None:
        return _Steps(tables.kernels.segments, constants, at_own_steps(slopes, tables.due, tables.dates.size))
    cells = tables.cells
    lengths = cells.piece_lengths
    kernels = constant_kernels(jax.vmap(_with_integrals)(cells.on_pieces(cells.coefficients)), lengths)
    restart = np.diag(np.repeat([0, 1], tables.x0.size)).astype(lengths.dtype)
    last_pieces = cells.points * jnp.searchsorted(cells.segments, tables.due, side="right") - 1
    on_state = at_own_steps(slopes, last_pieces, lengths.size)
    running = cells.on_pieces(tables.running)
    on_integral = jnp.zeros_like(on_state).at[:, tables.running_rows].set(running.linear)
    return _Steps(
        kernels=kernels._replace(change=kernels.change - restart),
        constants=constants.at[tables.running_rows].add(lengths @ running.constant),
        loadings=jnp.concatenate([on_state, on_integral], axis=2),
    )


def normal_rows(tables: Tables) -> NormalRows:
    kernels, constants, loadings = _steps(tables)
    no_costs = QuadraticForm(jnp.zeros_like(kernels.offset[:, 0]), jnp.zeros_like(kernels.offset), None)
    log_mean, _, transitions = backward(kernels, no_costs)
    slopes = sensitivities(transitions, loadings)
    mean = constants + jnp.sum(slopes * transitions.offset[:, None], axis=(0, 2))
    roots = jax.vmap(semidefinite_root)(transitions.covariance)
    root = jax.lax.collapse(jnp.einsum("sja,sab->sbj", slopes, roots), 0, 2)
    return NormalRows(Cumulants(log_mean, mean, root.T @ root), root)


class _Pivoting(NamedTuple):
    """Rows and multipliers are measured in the rows' standard deviations."""

    sides: Int[Array, " beliefs"]  # 1 for a row that is held at its upper bound, -1 at its lower, and 0 if it is free
    eta: Float[Array, " beliefs"]
    is_clear: Bool[Array, ""]  # whether rounding leaves the rows that are held independent
    faults: Int[Array, ""]  # rows that were on the wrong side
    fewest_faults: Int[Array, ""]
    patience: Int[Array, ""]  # the exchanges of whole blocks that are left before single ones, which cannot cycle
    steps: Int[Array, ""]


def _held(root: Array, softness: Array, gaps: Array, is_held: Array, least_pivot: float) -> tuple[Array, Array]:
    """The multipliers that close the gaps of the rows that are held, and whether they are more than rounding."""
    factor = jnp.linalg.qr(jnp.vstack([root * is_held, jnp.diag(jnp.where(is_held, softness, 1))]), mode="r")
    whitened = jax.scipy.linalg.solve_triangular(factor, jnp.where(is_held, gaps, 0), trans="T")
    eta = jnp.where(is_held, jax.scipy.linalg.solve_triangular(factor, whitened), 0)
    has_pivots = jnp.all(jnp.abs(jnp.diag(factor)) > least_pivot)
    rounding = tuning.MULTIPLIER_ROUNDING * jnp.finfo(eta.dtype).eps * jnp.max(jnp.abs(eta))
    return eta, has_pivots & (rounding <= 1 + jnp.linalg.norm(whitened))


def _pivoted(root: Array, softness: Array, lower: Array, upper: Array, least_pivot: float) -> _Pivoting:
    """For rows whose means are zero."""
    count = lower.size
    is_equality = lower == upper
    slack = tuning.SLACK * jnp.finfo(root.dtype).eps

    def step(state: _Pivoting) -> _Pivoting:
        is_held = state.sides != 0
        eta, is_clear = _held(root, softness, -jnp.where(state.sides > 0, upper, lower), is_held, least_pivot)
        mean = -(root @ eta) @ root
        margin = slack * (1 + jnp.abs(mean))
        crossed = (mean > upper + margin).astype(np.int32) - (mean < lower - margin)
        wanted = jnp.where(is_held, state.sides * (is_equality | (eta * state.sides >= 0)), crossed)
        is_wrong = wanted != state.sides
        faults = jnp.sum(is_wrong, dtype=np.int32)
        patience = jnp.where(faults < state.fewest_faults, tuning.PATIENCE, state.patience - 1)
        is_exchanged = (patience > 0) | (jnp.arange(count) == jnp.argmax(is_wrong))
        sides = jnp.where(is_exchanged, wanted, state.sides)
        fewest_faults = jnp.minimum(faults, state.fewest_faults)
        return _Pivoting(sides, eta, is_clear, faults, fewest_faults, patience, state.steps + 1)

    def goes_on(state: _Pivoting) -> Array:
        return state.is_clear & (state.faults > 0) & (state.steps < tuning.PATIENCE + 2 * count)

    many = jnp.int32(count + 1)
    first = _Pivoting(is_equality.astype(np.int32), 0 * softness, jnp.asarray(True), many, many, many, jnp.int32(0))
    return jax.lax.while_loop(goes_on, step, first)


@compiled_to_repeat
def solve_means(
    tables: Tables, bounds: Bounds, given: Array | None, may_lack_noise: bool
) -> tuple[DualSolution, NormalRows, Bool[Array, ""]]:
    """The multipliers, the rows' law, and whether that settles it.

    It does not if rows that bind are constant, or depend on each other as far as rounding can tell.
    """
    rows = normal_rows(tables)
    _, mean, covariance = rows.at_zero
    fine = Status.fine(mean.size)
    zeros = jnp.zeros_like(mean)
    if given is not None or not mean.size:
        eta = zeros if given is None else given
        return DualSolution(eta, rows.cumulants(eta), None, fine, zeros > 0, zeros), rows, jnp.asarray(True)

    eps = float(jnp.finfo(mean.dtype).eps)
    spreads = jnp.sqrt(jnp.diag(covariance) + bounds.uncertainty**2)
    varies = spreads > tuning.CONSTANT_SPREAD * eps * (jnp.abs(tables.dated.centres) + jnp.abs(mean))
    spreads = jnp.where(varies, spreads, 1)
    root = jnp.linalg.qr(rows.root * (varies / spreads), mode="r")
    # Along a direction without noise, rounding leaves a variance of the order of eps.
    least_pivot = (tuning.PIVOT_ROUNDING * eps) ** (0.5 if may_lack_noise else 1)
    lower = (bounds.lower - mean) / spreads
    upper = (bounds.upper - mean) / spreads
    found = _pivoted(root, bounds.uncertainty / spreads, lower, upper, least_pivot)
    eta = found.eta / spreads
    is_settled = found.is_clear & (found.faults == 0)
    return DualSolution(eta, rows.cumulants(eta), None, fine, found.sides != 0, zeros), rows, is_settled
