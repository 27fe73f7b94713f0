"""A volatility of any shape and rank, at one time and state."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import PseudoInverse, folded, product, pseudo_inverse

# A change of drift outside sigma's range: real ones found, against rounding taken for one.
_OF_CONTROL, _OF_DRIFTS, _OF_STATE = 1e-4, 64, 100  # the last two in units of eps


def drift_rounding(drifts: Float[Array, "n d"], x: Array, horizon: Array) -> Float[Array, " d"]:
    """How far equal drifts may differ when they are written in different ways."""
    return jnp.finfo(x.dtype).eps * (
        _OF_DRIFTS * folded(jnp.maximum, jnp.abs(drifts).T) + _OF_STATE * jnp.abs(x) / horizon
    )


class Sigma(eqx.Module):
    """Kept as a scalar, a diagonal or a `(d, m)` matrix, whichever it was given as."""

    value: Array
    inverse: PseudoInverse | None = None

    def times(self, v: Float[Array, " m"]) -> Float[Array, " d"]:
        return product(self.value, v) if self.value.ndim == 2 else self.value * v

    def transposed_times(self, v: Float[Array, "*n d"]) -> Float[Array, "*n m"]:
        return product(v, self.value) if self.value.ndim == 2 else self.value * v

    def matrix(self, d: int) -> Float[Array, "d m"]:
        return self.value if self.value.ndim == 2 else jnp.diag(jnp.broadcast_to(self.value, (d,)))

    def variances(self, d: int) -> Float[Array, " d"]:
        return folded(jnp.add, self.value**2) if self.value.ndim == 2 else jnp.broadcast_to(self.value**2, (d,))

    def inverted(self) -> "Sigma":
        """With a matrix's pseudo-inverse at hand, for several solves."""
        needed = self.value.ndim == 2 and self.inverse is None
        return Sigma(self.value, pseudo_inverse(self.value)) if needed else self

    def solve(self, v: Float[Array, "*n d"]) -> Float[Array, "*n m"]:
        """The least control that changes the drift by v. What no noise can do is left out: see `unreached`."""
        if (inverse := self.inverted().inverse) is not None:
            return product(v, inverse.matrix.T)
        return jnp.where(self.value == 0, 0, v / jnp.where(self.value == 0, 1, self.value))

    def unreached(self, v: Float[Array, "*n d"], rounding: Float[Array, " d"]) -> Bool[Array, "*n d"]:
        """The coordinates in which v lies outside sigma's range."""
        whole = self.inverted()
        if whole.inverse is None:
            return (self.value == 0) & (jnp.abs(v) > rounding)
        null, size = whole.inverse.null, folded(jnp.maximum, jnp.abs(whole.solve(v)))[..., None]
        slack = _OF_CONTROL * size * folded(jnp.logical_or, self.value != 0) + product(jnp.abs(null), rounding)
        return jax.lax.stop_gradient(jnp.abs(product(v, null.T)) > slack)

    def is_degenerate(self) -> Bool[Array, ""]:
        """Whether some direction has no noise."""
        inverse = self.inverted().inverse
        return jnp.any(self.value == 0 if inverse is None else inverse.null != 0)
