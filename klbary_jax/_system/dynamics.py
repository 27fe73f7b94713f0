"""The experts' diffusion dz = mu_k(t, z) dt + sigma(t, z) dW and their jumps, at one time and one whole state.

The whole state is flat, and ends with the memory of the path statistics, which has no noise of its own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import cached_by_structure, compiled, folded, on_host, product, replace
from .._jumps import Source
from .._statistics import Memory
from .._tracing import structure_of, without_lapack
from .boundary import Boundary, Roots
from .drifts import OtherDrift, are_few, checked_drift, stacked_drifts
from .sigma import Sigma, drift_rounding
from .timeline import Timeline

Time = Float[Array, ""]
State = Float[Array, " d"]


class Local(NamedTuple):
    """The experts at one point."""

    average: Float[Array, " d"]  # mu_bar
    departures: Float[Array, "experts m"]  # sigma^-1 (mu_k - mu_bar)
    varsigma: Float[Array, ""]  # sum_k pi_k |departure_k|^2 / 2, and the jumps' disagreement
    unreached: Bool[Array, ""]  # whether experts differ where there is no noise, which makes varsigma infinite


class Traits(NamedTuple):
    """What the traced drifts and volatility prove."""

    affine: bool  # the drifts are, and no wall bends them
    affine_inside: bool  # they are between the walls
    additive: bool  # sigma does not depend on the state
    discontinuous: bool  # a drift or the volatility may be, in the state


class Dynamics(eqx.Module):
    experts: tuple[Callable[..., Any], ...]  # of the user's own state, as is the diffusion
    weights: Float[Array, " experts"]
    diffusion: Array | Sigma | Callable[..., Any]
    x0: Float[Array, " d"]
    timeline: Timeline
    boundary: Boundary
    memory: Memory
    jumps: tuple[Source, ...]
    degenerate: bool = eqx.field(static=True)  # whether some direction of the user's state may have no noise

    @property
    def horizon(self) -> Float[Array, ""]:
        return self.timeline.horizon

    @property
    def dynamics(self) -> "Dynamics":
        """Without any beliefs, so that problems which differ only in those share compiled code."""
        return Dynamics(*(getattr(self, name) for name in Dynamics.__dataclass_fields__))

    @property
    def traits(self) -> Traits:
        return _traits(self.dynamics)

    @property
    def noises(self) -> int:
        """m, the number of Brownian motions."""
        return _noises(self.dynamics)

    @property
    def lacks_noise(self) -> bool:
        """Whether some direction of the whole state may have none."""
        return self.degenerate or self.memory.size > 0

    @property
    def contested(self) -> Roots | None:
        """The root walls, if there are experts to disagree at them."""
        return self.boundary.roots if len(self.experts) > 1 else None

    @property
    def is_singular(self) -> bool:
        """Whether the experts' disagreement may grow without bound somewhere."""
        return self.contested is not None

    @property
    def has_smooth_flow(self) -> bool:
        """Whether a path is a smooth function of its noise, as far as walls, records and jumps go."""
        return not (self.boundary.is_touched or self.memory.has_extremes or self.jumps)

    @property
    def may_only_jump(self) -> bool:
        """Whether the state is a scalar with jumps and perhaps no diffusion, so that its law may have atoms."""
        return bool(self.jumps) and self.degenerate and self.memory.d == 1

    @property
    def limits(self) -> Float[Array, "2 d"] | None:
        return None if self.boundary.box is None else self.boundary.box.limits

    @property
    def shares(self) -> Float[Array, " experts"]:
        """The weights, with their sum made exactly 1."""
        return self.weights / jnp.sum(self.weights)

    def without_memory(self) -> "Dynamics":
        """On the user's own coordinates."""
        if not self.memory.size:
            return self.dynamics
        with on_host((self.x0, self.boundary)):
            x0, boundary = _first(self.x0, self.boundary, self.memory.d)
        return replace(self.dynamics, x0=x0, boundary=boundary, memory=Memory((), self.memory.shape))

    def factorised(self) -> Self:
        """With a constant matrix inverted once, before a loop."""
        value = self.diffusion
        if not isinstance(value, Array) or value.ndim < 2 or value.size == 1:
            return self
        return replace(self, diffusion=Sigma(value).inverted())

    def inside(self, x: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
        return self.boundary.inside(x)

    def _own(self, z: State) -> Float[Array, "*state"]:
        """The state as users' functions receive it."""
        return self.inside(z)[: self.memory.d].reshape(self.memory.shape)

    def before_jump(self, z: State) -> Float[Array, "*state"]:
        """The state as the jumps' functions receive it. It may be on a wall, as a count or a regime often is."""
        return self.boundary.clipped(z)[: self.memory.d].reshape(self.memory.shape)

    def after_jump(self, source: Source, t: Time, z: State, size: Float[Array, ""]) -> State:
        memory = self.memory
        x = z[: memory.d] + source.change(t, self.before_jump(z), size)
        whole = memory.whole(x, z[memory.d :])
        return memory.caught_up(whole, whole, t)

    def _own_sigma(self, t: Time, x: Float[Array, "*state"]) -> Sigma:
        if isinstance(given := self.diffusion, Sigma):
            return given
        value = jnp.asarray(without_lapack(given, t, x) if callable(given) else given, x.dtype)
        return Sigma(value.reshape(()) if value.size == 1 else value)

    def _with_idle_noises(self, control: Float[Array, "*n own"]) -> Float[Array, "*n m"]:
        extra = self.noises - control.shape[-1] if self.memory.size else 0
        return jnp.pad(control, [(0, 0)] * (control.ndim - 1) + [(0, extra)]) if extra else control

    def sigma(self, t: Time, z: State) -> Sigma:
        own = self._own_sigma(t, x := self._own(z))
        return Sigma(self.memory.whole_sigma(t, x, own.value)) if self.memory.size else own

    def covariance(self, t: Time, z: State) -> Float[Array, "d d"]:
        """sigma sigma'."""
        root = self.sigma(t, z).matrix(z.size)
        return product(root, root.T)

    def expert_drifts(self, t: Time, z: State) -> Float[Array, "experts d"]:
        x = self._own(z)
        return self.memory.whole_drift(t, x, stacked_drifts(self.experts, t, x))

    def _weighted_drifts(self, t: Time, x: Float[Array, "*state"]) -> tuple[list[Array] | Array, Array]:
        """A list if they are few: its sum fuses into one loop over paths, and a short stacked axis's does not."""
        if len(self.experts) == 1:
            drift = checked_drift(self.experts[0], "experts[0]", t, x)
            return [drift], drift
        # An expert of weight zero has no say, even where its drift is not finite.
        heard = lambda weight, drift: jnp.where((weight > 0) | jnp.isfinite(drift), drift, 0)
        if not are_few(self.experts):
            drifts = heard(self.shares[:, None], stacked_drifts(self.experts, t, x))
            return drifts, jnp.sum(self.shares[:, None] * drifts, axis=0)
        weights = jnp.unstack(self.shares)
        drifts = [heard(weights[k], checked_drift(each, f"experts[{k}]", t, x)) for k, each in enumerate(self.experts)]
        return drifts, functools.reduce(jnp.add, map(jnp.multiply, weights, drifts))

    def _own_drift(self, t: Time, z: State, other: OtherDrift | None) -> Float[Array, " own"]:
        if other is None:
            return self._weighted_drifts(t, self._own(z))[1]
        return checked_drift(other.fn, "drift", t, self._own(z), *[z[self.memory.d :]] * other.remembers)

    def drift(self, t: Time, z: State, other: OtherDrift | None = None) -> Float[Array, " d"]:
        """mu_bar = sum_k pi_k mu_k, or the `other` drift."""
        return self.memory.whole_drift(t, self._own(z), self._own_drift(t, z, other))

    def local(self, t: Time, z: State, checked: bool = True) -> Local:
        """Unless `checked`, what no noise can make up is left out of varsigma."""
        found = self._diffusing(t, z, checked)
        apart = [source.disagreement(t, self.before_jump(z)) for source in self.jumps if len(self.experts) > 1]
        return found._replace(varsigma=functools.reduce(jnp.add, apart, found.varsigma))

    def _diffusing(self, t: Time, z: State, checked: bool) -> Local:
        x = self._own(z)
        (drifts, average), volatility, weights = self._weighted_drifts(t, x), self._own_sigma(t, x), self.shares
        if len(drifts) == 1:
            # Zero, unless a coefficient is not finite.
            nothing = 0 * (jnp.sum(average) + jnp.sum(volatility.value))
            return Local(
                self.memory.whole_drift(t, x, average), jnp.full((1, self.noises), nothing), nothing, jnp.asarray(False)
            )
        volatility, stacked = volatility.inverted(), jnp.asarray(drifts)
        rounding = drift_rounding(stacked, x.reshape(-1), self.horizon)
        if volatility.value.ndim == 2 or not isinstance(drifts, list):
            departures = volatility.solve(stacked - average)
            check = lambda: volatility.unreached(stacked - average, rounding)
            # A constant matrix of full rank reaches everything, and the check costs as much as the rest.
            constant, nowhere = isinstance(self.diffusion, Sigma), lambda: jnp.zeros(stacked.shape, bool)
            apart = jax.lax.cond(volatility.is_degenerate(), check, nowhere) if constant else check()
        else:
            changes = [drift - average for drift in drifts]
            departures = [volatility.solve(change) for change in changes]
            apart = [volatility.unreached(change, rounding) for change in changes]
        if isinstance(drifts, list):
            weights = jnp.unstack(weights)
            squares = functools.reduce(jnp.add, (weights[k] * each**2 for k, each in enumerate(departures)))
            apart = functools.reduce(jnp.logical_or, [(weights[k] > 0) & each for k, each in enumerate(apart)])
        else:
            squares = jnp.sum(weights[:, None] * jnp.square(jnp.asarray(departures)), axis=0)
            apart = jnp.any((weights[:, None] > 0) & jnp.asarray(apart), axis=0)
        unreached = folded(jnp.logical_or, apart) if checked else jnp.asarray(False)
        varsigma = jnp.where(unreached, jnp.inf, 0.5 * folded(jnp.add, jnp.asarray(squares)))
        return Local(
            self.memory.whole_drift(t, x, average), self._with_idle_noises(jnp.asarray(departures)), varsigma, unreached
        )

    def control_between(
        self, t: Time, z: State, drift: OtherDrift | None, base: OtherDrift | None
    ) -> Float[Array, " m"]:
        """sigma^-1 (drift - base), where `None` is the average: infinite if they differ where there is no noise."""
        pair, x = jnp.stack([self._own_drift(t, z, each) for each in (drift, base)]), self._own(z)
        volatility, change = self._own_sigma(t, x).inverted(), pair[0] - pair[1]
        unreached = jnp.any(volatility.unreached(change, drift_rounding(pair, x.reshape(-1), self.horizon)))
        return jnp.where(unreached, jnp.inf, self._with_idle_noises(volatility.solve(change)))


@compiled
def _first(x0: Array, boundary: Boundary, d: int) -> tuple[Array, Boundary]:
    return x0[:d], boundary if boundary.box is None else replace(boundary, box=boundary.box.first(d))


@cached_by_structure
def _noises(dynamics: Dynamics) -> int:
    return dynamics.sigma(dynamics.horizon, dynamics.x0).matrix(dynamics.x0.size).shape[1]


@cached_by_structure
def _traits(dynamics: Dynamics) -> Traits:
    free, point = replace(dynamics, boundary=Boundary()), (dynamics.horizon, dynamics.x0)
    drifts, noise = structure_of(free.expert_drifts, *point), structure_of(lambda t, z: free.sigma(t, z).value, *point)
    affine = drifts.degree <= (0 if dynamics.boundary.is_bounded else 1)
    return Traits(affine, drifts.degree <= 1, noise.degree == 0, not (drifts.continuous and noise.continuous))
