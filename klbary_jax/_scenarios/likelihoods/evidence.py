"""Choosing how to find the models' transitions, and refusing evidence that has not settled.

A closed form is tried first, at two levels of effort if it has an error of its own. Then comes a Markov chain, and
guided paths take the rest. Under `jit` or `vmap` nothing can be seen to fail, so the first method stands, and a
failure is NaN.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._base import compiled, concrete, detached, replace
from ..._gaussian import Linearity, depends_on_time, linearity_holds, linearity_of
from ..._system import Dynamics, OtherDrift
from .chains import chain_evidence
from .compound import compound_evidence, has_timed_effects
from .euler import euler_log_ratio
from .gaussian import gaussian_evidence, gaussian_log_survival
from .models import Evidence, Gaps, Models
from .refining import refined_evidence
from .square_root import is_square_root, square_root_evidence

_EFFORTS = 1, 16

_UNEXPLAINED = (
    "No expert explains a move in `xs`. The experts must be finite along the path, and a coordinate with no noise must "
    "follow its drift and its jumps."
)
_UNSETTLED = (
    "The likelihood of `xs` did not settle as the gaps between its times were refined: its logarithm is still unsure "
    "by {:.2g} nats. Observe the path more often, or give each jump at its own time by repeating that time."
)


def _is_compound(dynamics: Dynamics, linearity: Linearity) -> bool:
    is_additive = linearity.independent and linearity.proportional == linearity.logarithmic
    return is_additive and dynamics.x0.size == 1 and not has_timed_effects(dynamics)


def _attempts(models: Models, gaps: Gaps, prior: Array | None) -> Iterator[tuple[Evidence, Array | bool]]:
    """Each method's evidence, and whether the proof that it rests on holds."""
    dynamics = models.dynamics
    linearity = linearity_of(dynamics)
    logarithmic = linearity.logarithmic
    if logarithmic is not None and not dynamics.jumps:
        for effort in _EFFORTS[: 1 + depends_on_time(dynamics)]:
            yield gaussian_evidence(models, gaps, logarithmic, effort), linearity_holds(dynamics, linearity)
    elif logarithmic is not None and _is_compound(dynamics, linearity):
        for effort in _EFFORTS:
            yield compound_evidence(models, gaps, logarithmic, effort), linearity_holds(dynamics, linearity)
    elif is_square_root(dynamics):
        yield square_root_evidence(models, gaps), True
    on_chain = chain_evidence(models, gaps)
    if on_chain is not None:
        yield on_chain, True
    yield refined_evidence(models, gaps, prior), True


@compiled
def _judged(evidence: Evidence, holds: Array | bool, prior: Array | None) -> tuple[Array, Bool[Array, ""]]:
    is_valid = evidence.is_settled(prior) & holds
    return jnp.where(is_valid, evidence.log_likelihoods, jnp.nan), is_valid


def _log_likelihoods(models: Models, gaps: Gaps, prior: Array | None) -> Float[Array, " models"]:
    last = None
    for last, holds in _attempts(models, gaps, prior):
        found, is_valid = _judged(last, holds, prior)
        seen = concrete(is_valid)
        if seen is None or seen:
            return found
    known = concrete(detached(last))
    assert known is not None
    if not jnp.isfinite(jnp.max(known.log_likelihoods)):
        raise ValueError(_UNEXPLAINED)
    raise ValueError(_UNSETTLED.format(float(jnp.max(jnp.nan_to_num(known.errors, nan=jnp.inf, posinf=jnp.inf)))))


@compiled
def _gaps(ts: Array, zs: Array, d: int) -> Gaps:
    return Gaps.of(ts, zs[:, :d])


@compiled
def _chosen(weights: Float[Array, " experts"], indices: tuple[int | None, ...]) -> Float[Array, "models experts"]:
    """The weights of the models that are these experts. `None` is the average."""
    alone = jnp.eye(weights.size, dtype=weights.dtype)
    return jnp.stack([weights / jnp.sum(weights) if index is None else alone[index] for index in indices])


@compiled
def _each_expert(weights: Float[Array, " experts"]) -> Float[Array, "experts experts"]:
    """An expert of weight zero is never read, and the one of most weight stands in."""
    alone = jnp.eye(weights.size, dtype=weights.dtype)
    return jnp.where(weights[:, None] > 0, alone, alone[jnp.argmax(weights)])


def posterior(dynamics: Dynamics, ts: Array, xs: Array) -> Float[Array, " experts"]:
    """The experts' probabilities given a path, with their weights as the prior."""
    models = Models(dynamics, _each_expert(detached(dynamics.weights)))
    found = _log_likelihoods(models, _gaps(ts, xs, dynamics.x0.size), dynamics.weights)
    return jax.nn.softmax(found + jnp.log(dynamics.weights))


def experts_log_ratio(dynamics: Dynamics, first: int | None, second: int | None, ts: Array, zs: Array) -> Array:
    """The log density of one expert against another on a path of whole states. `None` is the average model."""
    own = dynamics.without_memory()
    models = Models(own, _chosen(own.weights, (first, second)))
    found = _log_likelihoods(models, _gaps(ts, zs, own.x0.size), None)
    return found[0] - found[1]


def _gaussian_coordinates(dynamics: Dynamics) -> tuple[bool, ...] | None:
    """Which coordinates are logarithms, if the model is surely Gaussian and has noise in every direction."""
    if dynamics.jumps or dynamics.degenerate:
        return None
    linearity = linearity_of(dynamics)
    return linearity.logarithmic if linearity_holds(dynamics, linearity) is True else None


def drifts_log_ratio(
    dynamics: Dynamics, first: OtherDrift | None, second: OtherDrift | None, ts: Array, zs: Array
) -> Float[Array, ""]:
    """The same for any two drifts: exact if both are Gaussian, and else with each held over a step."""
    given = [each for each in (first, second) if each is not None]
    if not any(each.remembers for each in given):
        own = dynamics.without_memory()
        weights = jnp.pad(own.weights, (0, len(given)))
        both = replace(own, experts=(*own.experts, *(each.fn for each in given)), weights=weights)
        if _gaussian_coordinates(both) is not None:
            return experts_log_ratio(both, first and len(own.experts), second and len(both.experts) - 1, ts, zs)
    return euler_log_ratio(dynamics, first, second, ts, zs)


def exact_log_survival(dynamics: Dynamics, ts: Array, zs: Array) -> Float[Array, ""] | None:
    """The log of the mean of exp(-int varsigma dt) given a path, if the experts are Gaussian."""
    own = dynamics.without_memory()
    if len(own.experts) == 1:
        return None
    logarithmic = _gaussian_coordinates(own)
    if logarithmic is None:
        return None
    return gaussian_log_survival(own, _gaps(ts, zs, own.x0.size), logarithmic)
