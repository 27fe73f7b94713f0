"""The problem a user states, checked as it is built, and the models it contains."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._beliefs import Belief, Relative, replace
from ._inputs import as_floats, as_function, call_checked, is_traced, require
from ._jit import compiled

Drift = Callable[[Array, Array], Any]


class Problem(eqx.Module):
    """Experts' drifts for one diffusion dX = mu_k(t, X) dt + sigma(t, X) dW, with weights and beliefs.

    A `Problem` is a pytree whose leaves are its numbers, so new numbers do not compile anything again.

    Args:
        experts: The drifts mu_k, each a function of (t, x) that returns the shape of x.
        weights: The weights pi_k, which sum to 1; equal if left out.
        diffusion: sigma: a scalar, a diagonal `(d,)` or an invertible `(d, d)` matrix, or a function of
            (t, x) that returns one.
        x0: The state at time 0, of shape `()` or `(d,)`.
        horizon: The final time T.
        beliefs: Any number of `Terminal`, `Running` and named beliefs.

    Raises:
        ValueError: If an argument is not valid. The message names it.
    """

    experts: tuple[Drift, ...]
    weights: Float[Array, " experts"]
    diffusion: Array | Drift
    x0: Float[Array, "*state"]
    horizon: Float[Array, ""]
    beliefs: tuple[Belief, ...]

    def __init__(
        self,
        experts: Sequence[Drift],
        weights: Any = None,
        *,
        diffusion: Any,
        x0: Any,
        horizon: Any,
        beliefs: Sequence[Belief] = (),
    ) -> None:
        if callable(experts) or not hasattr(experts, "__len__") or not len(experts):
            raise ValueError("`experts` must be a list of one or more drift functions.")
        self.experts = tuple(as_function(expert, f"experts[{k}]") for k, expert in enumerate(experts))
        count = len(self.experts)
        self.weights = as_floats(np.full(count, 1 / count) if weights is None else weights, "weights")
        if self.weights.shape != (count,):
            raise ValueError(f"`weights` needs one number for each of {count} experts, not shape {self.weights.shape}.")
        require(
            self.weights, lambda w: (w >= 0) & (abs(w.sum() - 1) < 1e-4), "`weights` must be non-negative and sum to 1."
        )
        self.diffusion = (
            as_function(diffusion, "diffusion") if callable(diffusion) else as_floats(diffusion, "diffusion")
        )
        self.x0 = as_floats(x0, "x0")
        if self.x0.ndim > 1 or not self.x0.size:
            raise ValueError(f"`x0` must have shape () or (d,), not {self.x0.shape}.")
        self.horizon = as_floats(horizon, "horizon")
        if self.horizon.ndim:
            raise ValueError(f"`horizon` must be one number, not shape {self.horizon.shape}.")
        require(self.horizon, lambda end: end > 0, "`horizon` must be positive.")
        if not isinstance(beliefs, Sequence):
            raise ValueError("`beliefs` must be a list of beliefs, such as [Terminal(...)].")
        self.beliefs = tuple(_dated(belief, j, self.horizon) for j, belief in enumerate(beliefs))

    def __check_init__(self) -> None:
        drifts, sigma = _start_values(self)
        if is_traced((drifts, sigma, self.weights)):
            return
        for k, (drift, weight) in enumerate(zip(np.asarray(drifts), np.asarray(self.weights), strict=True)):
            if weight > 0:
                require(drift, np.isfinite, f"`experts[{k}]` must be finite at t = 0 and x0.")
        require(sigma, _is_invertible, "`diffusion` must be finite and invertible at t = 0 and x0.")

    def expert(self, index: int) -> "Model":
        """The model P_k of one expert, for `sample` and `distort`."""
        return Model(self, self.experts[index])

    def average(self) -> "Model":
        """The average drift model Q[mu_bar]."""
        return Model(self)


class Model(eqx.Module):
    """Any drift, with a problem's volatility, start and horizon. `drift=None` is the average drift."""

    problem: Problem
    drift: Drift | None

    def __init__(self, problem: Problem, drift: Drift | None = None) -> None:
        self.problem = problem
        self.drift = None if drift is None else as_function(drift, "drift")


def is_relative(node: Any) -> bool:
    return isinstance(node, Relative)


def has_relative(tree: Any) -> bool:
    return any(map(is_relative, jax.tree.leaves(tree, is_leaf=is_relative)))


def _dated(belief: Any, index: int, horizon: Array) -> Belief:
    if not isinstance(belief, Belief):
        raise ValueError(f"`beliefs[{index}]` must be a belief, such as Terminal(f, equals=...), not {belief!r:.80}.")
    if belief.at is None or is_traced(horizon):
        return belief
    end = float(horizon)
    if belief.at > end * (1 + 1e-6):
        raise ValueError(f"`beliefs[{index}]` has `at` = {belief.at:g}, after the horizon {end:g}.")
    return replace(belief, at=None) if belief.at > end * (1 - 1e-6) else belief


def _is_invertible(sigma: np.ndarray) -> bool:
    if not np.all(np.isfinite(sigma)):
        return False
    if sigma.ndim < 2:
        return bool(np.all(sigma != 0))
    # Rows are scaled first, since coordinates may come in very different units.
    rows = np.linalg.norm(sigma.astype(float), axis=1, keepdims=True)
    return bool(np.all(rows > 0) and np.linalg.cond(sigma / rows) * np.finfo(sigma.dtype).eps < 0.1)


def checked_drift(drift: Drift, name: str, t: ArrayLike, x: Array) -> Float[Array, " d"]:
    value = call_checked(drift, name, "(t, x)", t, x)
    if value.shape not in (x.shape, ()) and not value.size == x.size == 1:
        raise ValueError(f"`{name}` must return the shape of x0, {x.shape}, not {value.shape}.")
    return jnp.broadcast_to(value.reshape(-1).astype(x.dtype), (x.size,))


@compiled
def _start_values(problem: Problem) -> tuple[Array, Array]:
    """Shapes are checked while this traces, so once for each set of functions."""
    t, x, d = jnp.zeros_like(problem.horizon), problem.x0, problem.x0.size
    drifts = [checked_drift(expert, f"experts[{k}]", t, x) for k, expert in enumerate(problem.experts)]
    sigma = problem.diffusion
    sigma = call_checked(sigma, "diffusion", "(t, x)", t, x) if callable(sigma) else sigma
    if sigma.shape not in ((), (d,), (d, d)):
        raise ValueError(
            f"`diffusion` must have shape (), ({d},) or ({d}, {d}) to match x0, not {sigma.shape}. "
            "The experts share it; for one each, see `volatility_problem`."
        )
    for j, belief in enumerate(problem.beliefs):
        signature = "(t, x)" if type(belief).quantity is Belief.quantity and belief.running else "x"
        quantity = call_checked(belief.quantity, f"beliefs[{j}]", signature, t, x, problem.horizon)
        try:
            if not quantity.size:
                raise ValueError("its function returns no values.")
            if not has_relative(belief):
                belief.bounds(belief.rows(quantity).size)
        except ValueError as error:
            raise ValueError(f"`beliefs[{j}]`: {error}") from None
    return jnp.stack(drifts), sigma.astype(x.dtype)
