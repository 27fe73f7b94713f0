"""Affine experts and quadratic beliefs, exactly: log omega = a + b . y + y' c y / 2 with y = x - x0.

With mu_bar = m + B y and a running cost k0 + k1 . y + y' K y / 2, in time to go,

    c' = B' c + c B + c Sigma c - K
    b' = B' b + c m + c Sigma b - k1
    a' = m . b + b' Sigma b / 2 + tr(Sigma c) / 2 - k0
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _constraints, _dynamics, _multipliers
from .._beliefs import replace
from .._inputs import as_count, detached, require, require_memory
from .._jit import compiled
from .._multipliers import Cumulants
from .._problem import Problem
from .._results import Status
from .._solution import AbstractSolver, Policy, Request, Solution
from .._stepping import dated_part, running_part
from .._time import Clock, graded, room_for_breaks, spaced_nodes, within
from .odes import Curve, integrate, subdivided


class Form(NamedTuple):
    """A quadratic in y, or a stack of them."""

    constant: Array
    linear: Array
    square: Any  # `None` if it is linear


class _Row(NamedTuple):
    offset: Array
    matrix: Array
    covariance: Array
    varsigma: Form
    running: Form | None


class _Tables(NamedTuple):
    """The coefficients at the start, middle and end of each step, from each date backwards."""

    remaining: Float[Array, "segments nodes"]
    rows: _Row
    dated: Form


def _expand(fn: Callable[[Array], Array], x0: Array, curved: bool) -> Form:
    return Form(fn(x0), jax.jacfwd(fn)(x0), jax.jacfwd(jax.jacrev(fn))(x0) if curved else None)


def _tabulate(problem: Problem, steps: int, parts: int) -> _Tables:
    x0, dates = _dynamics.start(problem), _constraints.dates(problem)
    curved = _constraints.traits(problem).belief_degree > 1
    # Steps come in equal pairs, so that every other row makes a table of half the steps.
    nodes = spaced_nodes(problem, steps // (2 * parts), lambda u: graded(u, 3), parts=parts, paired=True)
    remaining = jax.vmap(lambda nodes: subdivided(nodes, 4))(nodes)

    def row(t: Array, segment: Array) -> _Row:
        t = within(problem, t, segment)
        here = _dynamics.local(problem, t, x0)
        slope = jax.jacfwd(lambda x: _dynamics.local(problem, t, x)[:2])(x0)
        weighted = _dynamics.shares(problem)[:, None, None] * slope[1]
        varsigma = Form(
            here.varsigma,
            jnp.einsum("ki,kij->j", here.departures, weighted),
            jnp.einsum("kij,kil->jl", slope[1], weighted),
        )
        running = None
        if any(_constraints.layout(problem).running):
            is_open = _constraints.is_open(problem, segment).astype(x0.dtype)
            running = _expand(lambda x: running_part(problem, t, x, is_open), x0, curved)
        return _Row(here.average, slope[0], _dynamics.covariance(problem, t, x0), varsigma, running)

    rows = jax.vmap(jax.vmap(row, (0, None)))(jnp.maximum(dates[:, None] - remaining, 0), jnp.arange(dates.size))
    dated = _expand(lambda x: jnp.stack([dated_part(problem, s, x) for s in range(dates.size)]), x0, curved)
    return _Tables(remaining, rows, dated)


def _less(form: Form, beliefs: Form | None, eta: Array) -> Form:
    """`form` less eta . `beliefs`. Linear beliefs leave c free of eta, which makes many of them cheap."""
    if beliefs is None:
        return form
    return Form(
        *(own if part is None else own - jnp.tensordot(eta, part, 1) for own, part in zip(form, beliefs, strict=True))
    )


def _field(state: Form, row: _Row, eta: Array) -> Form:
    _, b, c = state
    cost, pulled = _less(row.varsigma, row.running, -eta), row.covariance @ b
    half = c @ (row.matrix + row.covariance @ c / 2)
    return Form(
        b @ (row.offset + pulled / 2) + jnp.sum(row.covariance * c) / 2 - cost.constant,
        b @ row.matrix + c @ (row.offset + pulled) - cost.linear,
        half + half.T - cost.square,
    )


def _sweep(tables: _Tables, eta: Array, last: Form | None = None) -> tuple[Array, Form]:
    def segment(state: Form, part: _Tables) -> tuple[Form, Form]:
        return integrate(lambda y, row: _field(y, row, eta), _less(state, part.dated, eta), part.remaining, part.rows)

    first, states = jax.lax.scan(segment, last or _zero(tables), tables, reverse=True)
    return first.constant, states


def _zero(tables: _Tables) -> Form:
    return jax.tree.map(lambda a: jnp.zeros_like(a[0, 0]), tables.rows.varsigma)


def _cumulants(tables: _Tables, earlier: np.ndarray, eta: Array) -> Cumulants:
    """Beliefs at the horizon have a Gaussian covariance; only the `earlier` rows need second derivatives."""

    def slope(part: Array) -> tuple[Array, Any]:
        log_mean = lambda eta, last: _sweep(tables, eta, last)[0]
        value, (gradient, law) = jax.value_and_grad(log_mean, (0, 1))(eta.at[earlier].set(part), _zero(tables))
        return gradient, (value, gradient, law)

    columns, (value, gradient, law) = (
        jax.jacfwd(slope, has_aux=True)(eta[earlier]) if earlier.size else slope(eta[earlier])
    )
    # The derivatives with respect to b and c at the horizon are the first two moments of y there.
    spread = law.square + law.square.T - jnp.outer(law.linear, law.linear)
    _, linear, square = jax.tree.map(lambda a: a[-1], tables.dated)
    linear = linear if square is None else linear + square @ law.linear
    covariance = linear @ spread @ linear.T
    if square is not None:
        covariance += jnp.einsum("jab,kba->jk", square @ spread, square @ spread) / 2
    if earlier.size:
        covariance = covariance.at[:, earlier].set(columns).at[earlier].set(columns.T)
    return Cumulants(value, -gradient, covariance)


class RiccatiPolicy(Policy):
    origin: Float[Array, " d"]
    curve: Curve

    def _slope(self, clock: Clock, x: Array) -> Array:
        _, b, c = self.curve(clock)
        return b + c @ (x - self.origin)

    def control(self, problem: Problem, clock: Clock, x: Array) -> Array:
        return _dynamics.sigma(problem, clock.t, x).transposed_times(self._slope(clock, x))

    def log_omega(self, problem: Problem, clock: Clock, x: Array) -> Array:
        (a, b, c), y = self.curve(clock), x - self.origin
        return a + y @ (b + c @ y / 2)

    def moments(self, problem: Problem, clock: Clock) -> tuple[Array, Array]:
        dates, d = _constraints.dates(problem), self.origin.size

        def row(remaining: Array, segment: Array) -> tuple[Array, Array, Array]:
            now = Clock(within(problem, dates[segment] - remaining, segment), remaining, segment)
            covariance = _dynamics.covariance(problem, now.t, self.origin)
            drift = lambda x: _dynamics.flat_drift(problem, None, now.t, x) + covariance @ self._slope(now, x)
            return drift(self.origin), jax.jacfwd(drift)(self.origin), covariance

        def field(state: tuple[Array, Array], row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            spread = row[1] @ state[1]
            return row[0] + row[1] @ state[0], spread + spread.T + row[2]

        def advance(state: tuple[Array, Array], segment: Array) -> tuple[tuple[Array, Array], None]:
            stop = jnp.where(segment < clock.segment, 0, jnp.where(segment == clock.segment, clock.remaining, jnp.inf))
            nodes = self.curve.remaining[segment, ::-1]
            nodes = jnp.minimum(jnp.maximum(nodes, stop), nodes[0])
            times = subdivided(nodes, 2)
            return integrate(field, state, -times, jax.vmap(row, (0, None))(times, segment))[0], None

        (mean, covariance), _ = jax.lax.scan(advance, (jnp.zeros(d), jnp.zeros((d, d))), jnp.arange(dates.size))
        return self.origin + mean, covariance


def _every_other(tables: _Tables) -> _Tables:
    return _Tables(tables.remaining[:, ::2], jax.tree.map(lambda a: a[:, ::2], tables.rows), tables.dated)


def _check(problem: Problem, tables: _Tables, states: Form, eta: Array) -> Status:
    times = _constraints.dates(problem)[:, None] - tables.remaining
    broken = lambda tree: jax.tree.reduce(
        jnp.logical_or, jax.tree.map(lambda a: ~jnp.all(jnp.isfinite(a).reshape(*a.shape[:2], -1), axis=2), tree), False
    )
    status = Status.fine(eta.size)
    for name, bad in (
        ("nonfinite_drift", broken(tables.rows[:2])),
        ("singular_diffusion", broken(tables.rows[2:4])),
        ("nonfinite_belief", broken(tables.rows.running)),
    ):
        status = status.flag(name, bad, time=jnp.maximum(jnp.min(jnp.where(bad, times, jnp.inf)), 0))
    # Past this, explicit steps are unstable, and their output says nothing about the beliefs.
    rates = jnp.max(jnp.abs(jnp.einsum("stij,stji->sti", tables.rows.matrix, tables.rows.matrix)), axis=2) ** 0.5
    status = status.flag("inaccurate", rates[:, 1:] * jnp.diff(tables.remaining, axis=1) > 0.4)
    if tables.dated.square is None:
        return status
    squares = jnp.sum(tables.dated.square, axis=0)
    if tables.rows.running is not None:
        squares += jnp.mean(tables.rows.running.square, axis=(0, 1))
    spectra = jnp.linalg.eigvalsh(eta[:, None, None] * squares)
    concave = spectra[:, 0] < -1e-4 * spectra[:, -1]
    gone = broken(states)
    return status.flag(
        "riccati_blow_up", jnp.any(gone) & jnp.any(concave), concave, jnp.max(jnp.where(gone, times[:, ::2], 0))
    )


@compiled
def _solve(
    problem: Problem, given: Array | None, steps: int, parts: int, max_steps: int, tolerance: float, traced: bool
) -> Solution:
    tables = _tabulate(problem, steps, parts)
    offset = _constraints.offsets(problem)
    bounds = _multipliers.shifted(_constraints.bounds(problem), offset)
    rows, status = _constraints.layout(problem), Status.fine(offset.size)
    earlier = np.flatnonzero(np.logical_or(rows.running, np.less(rows.segment, tables.remaining.shape[0] - 1)))
    if given is None and offset.size:
        frozen, wanted, size = detached((tables, bounds, jnp.abs(offset)))
        cumulants = lambda eta: (_cumulants(frozen, earlier, eta), None)
        found = _multipliers.find_eta(cumulants, wanted, size, jnp.zeros_like(offset), max_steps, status)
        eta, at, status, shift = found.eta, found.at, found.status, found.shift
        bounds = _multipliers.shifted(bounds, -shift)
        if traced:
            mean = lambda eta: -jax.grad(lambda eta: _sweep(tables, eta)[0])(eta)
            eta = _multipliers.differentiable(found, mean, bounds)
            at = at._replace(mean=mean(eta))
    else:
        shift = jnp.zeros_like(offset)
        eta = offset if given is None else given
        at = _cumulants(tables, earlier, eta) if eta.size else Cumulants(jnp.zeros(()), eta, jnp.zeros((0, 0)))
    value, states = _sweep(tables, eta)
    divergence = _multipliers.divergence_at(value, eta, at.mean, bounds, given is None)
    coarse = _every_other(tables)
    error = jnp.abs(value - _sweep(*detached((coarse, eta)))[0])
    slopes = jax.vmap(jax.vmap(lambda y, row: _field(y, row, eta)))(states, coarse.rows)
    policy = RiccatiPolicy(eta, _dynamics.start(problem), Curve(coarse.remaining, states, slopes))
    first = _check(problem, *detached((tables, states, eta))).flag("inaccurate", ~jnp.isfinite(value))
    status = first.then(status).flag("inaccurate", ~(error <= tolerance * jnp.maximum(1, jnp.abs(divergence))))
    numbers = eta, divergence, at.mean + offset, detached(error)
    return Solution(problem, *numbers, "Riccati", None, status, policy, at.covariance, _shifts=shift)


class Riccati(AbstractSolver):
    """The exact solution, in any dimension, by Riccati equations.

    It takes drifts that are affine in x, a volatility that depends on time alone, and beliefs that are
    at most quadratic in x. `Affine` and `Quadratic` qualify, and so does any function whose operations
    prove it, such as `lambda t, x: 4 * t - 0.7 * x`.

    Args:
        num_steps: Runge-Kutta steps between dates. If left out it starts at 128 (256 in float64), and
            rises while the error is too large.
        tolerance: The largest estimated error in the divergence, relative once that exceeds 1.
        max_steps: The most Newton steps for eta.
    """

    num_steps: int | None = eqx.field(static=True, default=None)
    tolerance: float = eqx.field(static=True, default=1e-3)
    max_steps: int = eqx.field(static=True, default=60)
    _level: int = eqx.field(static=True, default=0, repr=False)

    def __check_init__(self) -> None:
        as_count(2 if self.num_steps is None else self.num_steps, "num_steps", 2)
        as_count(self.max_steps, "max_steps")
        require(self.tolerance, lambda value: value > 0, "`tolerance` must be positive.")

    def _refusal(self, problem: Problem) -> str | None:
        traits = _constraints.traits(problem)
        other = "FiniteDifference" if problem.x0.size <= 2 else "LearnDrift or LearnValue"
        for holds, need in (
            (traits.affine, "`experts` that are affine in x"),
            (traits.additive, "a `diffusion` that does not depend on x"),
            (traits.belief_degree <= 2, "`beliefs` that are at most quadratic in x"),
        ):
            if not holds:
                return f"Riccati needs {need}. Use {other}."
        return None

    def _solve(self, problem: Problem, request: Request) -> Solution:
        steps = self.num_steps or 32 * problem.x0.dtype.itemsize * 4**self._level
        steps += steps % 2
        rows = _constraints.layout(problem)
        matrices = 12 + (len(rows.running) if _constraints.traits(problem).belief_degree > 1 else 0)
        room = room_for_breaks(problem)
        parts = min(4**self._level, max(1, steps // (4 * room))) if room else 1
        size = (
            8.0
            * (steps + 4 * room * parts)
            * (len(_constraints.early_dates(problem)) + 1)
            * matrices
            * problem.x0.size**2
        )
        require_memory(size, "Riccati's tables", "Lower `num_steps`, or use LearnDrift.")
        return _solve(problem, request.eta, steps, parts, self.max_steps, self.tolerance, request.traced)

    def _refined(self, problem: Problem) -> "Riccati | None":
        return replace(self, _level=self._level + 1) if self.num_steps is None and self._level < 3 else None
