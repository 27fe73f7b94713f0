"""The mean and the covariance of rows that may be quadratic, at given multipliers.

In the optimum's chain, a dated row is a quadratic form in its date's state, with some Hessian H. Given the state at an
earlier date its mean is quadratic too, with the Hessian L <- A' L A. Summing over the steps' noises,

    Cov(Y_i, Y_j) = sum of s_i' C s_j + trace(L_i C L_j (P - C / 2)),

where s is the sensitivity of the row's slope at the mean, and P is the covariance at the step's end. Running rows
change the kernels themselves, so their moments are the derivatives of K(eta).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base import compiled_to_repeat
from ..._dual import Cumulants
from ..._gaussian import QuadraticForm
from .chain import Law, Transition, at_own_steps, forward, sensitivities, sweep
from .tables import Tables


def _curved_covariance(tables: Tables, transitions: Transition, laws: Law) -> Float[Array, "beliefs beliefs"]:
    hessians = tables.dated.rows.hessian

    def step(carry: tuple[Array, Array], entry: tuple[Array, Transition, Array]) -> tuple[tuple[Array, Array], None]:
        later, total = carry
        segment, (matrix, _, noise), covariance = entry
        curvatures = jnp.where((tables.due == segment)[:, None, None], hessians, later)
        total += jnp.einsum("iab,jba->ij", curvatures @ noise, curvatures @ (covariance - noise / 2))
        return (matrix.T @ curvatures @ matrix, total), None

    nothing = jnp.zeros_like(hessians), jnp.zeros(2 * tables.due.shape, hessians.dtype)
    steps = jnp.arange(tables.dates.size), transitions, laws.covariance
    total = jax.lax.scan(step, nothing, steps, reverse=True)[0][1]
    return (total + total.T) / 2


def _dated_cumulants(tables: Tables, eta: Float[Array, " beliefs"]) -> Cumulants:
    log_mean, _, transitions = sweep(tables, eta)
    laws = forward(transitions)
    rows = tables.dated.rows
    states = laws.mean[tables.due]
    mean = jax.vmap(QuadraticForm.at)(rows, states)
    loadings = at_own_steps(jax.vmap(QuadraticForm.slope)(rows, states), tables.due, tables.dates.size)
    slopes = sensitivities(transitions, loadings)
    covariance = jnp.einsum("sia,sja->ij", slopes @ transitions.covariance, slopes)
    if rows.hessian is not None:
        mean += jnp.sum(rows.hessian * laws.covariance[tables.due], axis=(1, 2)) / 2
        covariance += _curved_covariance(tables, transitions, laws)
    return Cumulants(log_mean, mean, covariance)


def _with_running_rows(tables: Tables, eta: Float[Array, " beliefs"]) -> Cumulants:
    rows = tables.running_rows

    def log_mean(eta: Array) -> tuple[Array, Cumulants]:
        dated = _dated_cumulants(tables, eta)
        return dated.log_mean, dated

    def slope(running_eta: Array) -> tuple[Array, Cumulants]:
        gradient, dated = jax.grad(log_mean, has_aux=True)(eta.at[rows].set(running_eta))
        return gradient, dated._replace(mean=dated.mean.at[rows].set(-gradient[rows]))

    columns, found = jax.jacfwd(slope, has_aux=True)(eta[rows])
    return found._replace(covariance=found.covariance.at[:, rows].set(columns).at[rows].set(columns.T))


@compiled_to_repeat
def cumulants_at(tables: Tables, eta: Float[Array, " beliefs"], origins: Float[Array, " beliefs"]) -> Cumulants:
    """With the rows measured from these `origins`."""
    found = _dated_cumulants(tables, eta) if tables.running is None else _with_running_rows(tables, eta)
    shift = tables.dated.centres - origins
    return Cumulants(found.log_mean - jnp.sum(eta * shift), found.mean + shift, found.covariance)
