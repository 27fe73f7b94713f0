"""Affine experts and quadratic beliefs, exactly: log omega = a + b . y + y' c y / 2 with y = x - x0.

With mu_bar = m + B y and a running cost k0 + k1 . y + y' K y / 2, in time to go,

    c' = B' c + c B + c Sigma c - K
    b' = B' b + c m + c Sigma b - k1
    a' = m . b + b' Sigma b / 2 + tr(Sigma c) / 2 - k0
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base import Status, compiled, compiled_to_repeat
from ..._dual import Cumulants
from ..._gaussian import QuadraticForm, expanded
from ..._simulation import graded, spaced_nodes
from ..._system import System
from . import tuning
from .odes import integrate, subdivided


class Row(NamedTuple):
    offset: Array
    matrix: Array
    covariance: Array
    varsigma: QuadraticForm
    running: QuadraticForm | None


class Tables(NamedTuple):
    """The coefficients at the start, middle and end of each step, from each date backwards."""

    remaining: Float[Array, "segments nodes"]
    rows: Row
    dated: QuadraticForm


@compiled
def tabulate(system: System, steps: int, parts: int, left_out: tuple[int, ...] = ()) -> Tables:
    """Each function's Taylor expansion at x0, which is exact. The beliefs that are `left_out` get zeros."""
    x0, dates = system.x0, system.timeline.dates
    curved = any(degree > 1 for j, degree in enumerate(system.rows.traits.degrees) if j not in left_out)
    rows = system.rows.without(left_out)
    # Steps come in equal pairs, so that every other row makes a table of half the steps.
    nodes = spaced_nodes(
        system.timeline, steps // (2 * parts), lambda u: graded(u, tuning.GRADING), parts=parts, paired=True
    )
    remaining = jax.vmap(lambda nodes: subdivided(nodes, 4))(nodes)

    def row(t: Array, segment: Array) -> Row:
        t = system.timeline.within(t, segment)
        here = system.local(t, x0)
        slope = jax.jacfwd(lambda x: system.local(t, x)[:2])(x0)
        weighted = system.shares[:, None, None] * slope[1]
        # Experts may agree at x0 alone on a drift that has no noise.
        elsewhere = x0 + (1 + jnp.abs(x0)) * np.cos(1 + np.arange(x0.size), dtype=x0.dtype)
        unreached = len(system.experts) > 1 and system.local(t, elsewhere).unreached
        varsigma = QuadraticForm(
            jnp.where(unreached, jnp.inf, here.varsigma),
            jnp.einsum("ki,kij->j", here.departures, weighted),
            jnp.einsum("kij,kil->jl", slope[1], weighted),
        )
        running = None
        if any(system.rows.layout.running):
            is_open = system.rows.is_open(segment).astype(x0.dtype)
            running = expanded(lambda x: rows.running_part(t, x, is_open), x0, curved)
        return Row(here.average, slope[0], system.covariance(t, x0), varsigma, running)

    found = jax.vmap(jax.vmap(row, (0, None)))(jnp.maximum(dates[:, None] - remaining, 0), jnp.arange(dates.size))
    whole = expanded(lambda x: rows.dated_part(None, x), x0, curved)
    due = np.equal.outer(np.arange(dates.size), rows.layout.segment)
    dated = jax.tree.map(lambda a: jnp.where(np.expand_dims(due, tuple(range(2, 1 + a.ndim))), a, 0), whole)
    return Tables(remaining, found, dated)


def less(form: QuadraticForm, beliefs: QuadraticForm | None, eta: Array) -> QuadraticForm:
    """`form` less eta . `beliefs`. Linear beliefs leave c free of eta, which makes many of them cheap."""
    if beliefs is None:
        return form
    return QuadraticForm(
        *(own if part is None else own - jnp.tensordot(eta, part, 1) for own, part in zip(form, beliefs, strict=True))
    )


def time_derivative(state: QuadraticForm, row: Row, eta: Array) -> QuadraticForm:
    _, b, c = state
    cost, pulled = less(row.varsigma, row.running, -eta), row.covariance @ b
    half = c @ (row.matrix + row.covariance @ c / 2)
    return QuadraticForm(
        b @ (row.offset + pulled / 2) + jnp.sum(row.covariance * c) / 2 - cost.constant,
        b @ row.matrix + c @ (row.offset + pulled) - cost.linear,
        half + half.T - cost.hessian,
    )


def sweep(tables: Tables, eta: Array, last: QuadraticForm | None = None) -> tuple[Array, QuadraticForm]:
    def segment(state: QuadraticForm, part: Tables) -> tuple[QuadraticForm, QuadraticForm]:
        return integrate(
            lambda y, row: time_derivative(y, row, eta), less(state, part.dated, eta), part.remaining, part.rows
        )

    first, states = jax.lax.scan(segment, last or zero_form(tables), tables, reverse=True)
    return first.constant, states


def zero_form(tables: Tables) -> QuadraticForm:
    return jax.tree.map(lambda a: jnp.zeros_like(a[0, 0]), tables.rows.varsigma)


@compiled_to_repeat
def cumulants_at(tables: Tables, rows: tuple[int, ...], eta: Array) -> Cumulants:
    """Beliefs at the horizon have a Gaussian covariance; only the other `rows` need second derivatives."""
    earlier = np.asarray(rows, int)

    def slope(part: Array) -> tuple[Array, Any]:
        log_mean = lambda eta, last: sweep(tables, eta, last)[0]
        value, (gradient, law) = jax.value_and_grad(log_mean, (0, 1))(eta.at[earlier].set(part), zero_form(tables))
        return gradient, (value, gradient, law)

    columns, (value, gradient, law) = (
        jax.jacfwd(slope, has_aux=True)(eta[earlier]) if earlier.size else slope(eta[earlier])
    )
    # The derivatives with respect to b and c at the horizon are the first two moments of y there.
    spread = law.hessian + law.hessian.T - jnp.outer(law.linear, law.linear)
    _, linear, hessian = jax.tree.map(lambda a: a[-1], tables.dated)
    linear = linear if hessian is None else linear + hessian @ law.linear
    covariance = linear @ spread @ linear.T
    if hessian is not None:
        covariance += jnp.einsum("jab,kba->jk", hessian @ spread, hessian @ spread) / 2
    if earlier.size:
        covariance = covariance.at[:, earlier].set(columns).at[earlier].set(columns.T)
    return Cumulants(value, -gradient, covariance)


def check_tables(dates: Array, tables: Tables, states: QuadraticForm, eta: Array) -> Status:
    times = dates[:, None] - tables.remaining
    broken = lambda tree: jax.tree.reduce(
        jnp.logical_or, jax.tree.map(lambda a: ~jnp.all(jnp.isfinite(a).reshape(*a.shape[:2], -1), axis=2), tree), False
    )
    status = Status.fine(eta.size)
    for name, bad in (
        ("nonfinite_drift", broken((tables.rows.offset, tables.rows.matrix))),
        ("singular_diffusion", broken((tables.rows.covariance, tables.rows.varsigma))),
        ("nonfinite_belief", broken(tables.rows.running)),
    ):
        status = status.flag(name, bad, time=jnp.maximum(jnp.min(jnp.where(bad, times, jnp.inf)), 0))
    # Past this, explicit steps are unstable, and their output says nothing about the beliefs.
    rates = jnp.max(jnp.abs(jnp.einsum("stij,stji->sti", tables.rows.matrix, tables.rows.matrix)), axis=2) ** 0.5
    status = status.flag("inaccurate", rates[:, 1:] * jnp.diff(tables.remaining, axis=1) > tuning.STIFFEST_STEP)
    if tables.dated.hessian is None:
        return status
    squares = jnp.sum(tables.dated.hessian, axis=0)
    if tables.rows.running is not None:
        squares += jnp.mean(tables.rows.running.hessian, axis=(0, 1))
    spectra = jnp.linalg.eigvalsh(eta[:, None, None] * squares)
    concave = spectra[:, 0] < -tuning.CONCAVITY * spectra[:, -1]
    gone = broken(states)
    return status.flag(
        "riccati_blow_up", jnp.any(gone) & jnp.any(concave), concave, jnp.max(jnp.where(gone, times[:, ::2], 0))
    )


def every_other(tables: Tables) -> Tables:
    return Tables(tables.remaining[:, ::2], jax.tree.map(lambda a: a[:, ::2], tables.rows), tables.dated)
