"""The learners' default network."""

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float

from ...._base import product, replace
from .. import tuning


def _hyperbola(z: Array) -> Array:
    """Squareplus (Barron, 2021) less its linear part. Its slope is a sigmoid, where that of tanh is a bump."""
    return jnp.sqrt(1 + z**2) - 1


class Network(eqx.Module):
    """Two hidden layers beside a linear-quadratic part, all of whose coefficients move with time.

    The linear-quadratic part is exact for affine experts and quadratic beliefs. The output starts at zero.
    """

    first: Float[Array, "wide inputs"]
    first_bias: Float[Array, "wide times"]
    gain: Float[Array, "wide slow"]
    second: Float[Array, "narrow wide"]
    second_bias: Float[Array, "narrow slow"]
    from_first: Float[Array, "outputs wide"]
    from_second: Float[Array, "outputs narrow"]
    linear: Float[Array, "d times"]
    square: Float[Array, "slow*d d"]  # kept as one matrix, for the optimiser
    is_value: bool = eqx.field(static=True)
    convex: bool = eqx.field(static=True, default=False)  # whether the first layer's units are

    def __call__(self, times: Array, inputs: Array) -> Array:
        d, slow = self.linear.shape[0], times[: self.gain.shape[1]]
        state = inputs[:d]
        wide = (_hyperbola if self.convex else jnp.tanh)(product(self.first, inputs) + self.first_bias @ times)
        narrow = jnp.tanh(product(self.second, wide) + self.second_bias @ slow)
        output = product(self.from_first, wide * (1 + self.gain @ slow)) + product(self.from_second, narrow)
        linear, bent = (self.linear @ times, product(jnp.tensordot(slow, self.square.reshape(-1, d, d), 1), state))
        if self.is_value:
            return output + jnp.sum(state * (linear + bent / 2))
        return output + jnp.pad(linear + bent, (0, inputs.size - d))

    def without_times(self, dropped: np.ndarray) -> "Network":
        """For time features that lack these, which are among the slow ones."""
        d, less = len(self.linear), lambda array, axis=1: jnp.delete(array, dropped, axis)
        timed = {name: less(getattr(self, name)) for name in ("first_bias", "gain", "second_bias", "linear")}
        return replace(self, square=less(self.square.reshape(-1, d, d), 0).reshape(-1, d), **timed)


def new_network(d: int, inputs: int, times: int, is_value: bool, convex: bool, key: Array) -> Network:
    rng = np.random.default_rng(np.asarray(jr.key_data(key)))
    normal = lambda scale, *shape: jnp.asarray(scale * rng.standard_normal(shape), float)
    zeros = lambda *shape: normal(0.0, *shape)
    slow, outputs = times - 2 * len(tuning.FREQUENCIES), 1 if is_value else inputs
    if inputs <= tuning.SMALL:
        narrow, growth, first_scale = tuning.SMALL_WIDTH, tuning.SMALL_WIDTH_PER_INPUT, tuning.SMALL_FIRST_SCALE
    else:
        narrow, growth, first_scale = tuning.WIDTH, tuning.WIDTH_PER_INPUT, tuning.FIRST_SCALE
    wide = narrow + growth * inputs
    bias_scale = np.repeat(
        [tuning.BIAS_SCALE, tuning.SLOW_BIAS_SCALE, tuning.FOURIER_BIAS_SCALE], [1, slow - 1, times - slow]
    )
    return Network(
        normal(first_scale / inputs**0.5, wide, inputs),
        normal(bias_scale, wide, times),
        zeros(wide, slow),
        normal(tuning.SECOND_SCALE / wide**0.5, narrow, wide),
        normal(tuning.SLOW_BIAS_SCALE, narrow, slow),
        zeros(outputs, wide),
        zeros(outputs, narrow),
        zeros(d, times),
        zeros(slow * d, d),
        is_value,
        convex,
    )
