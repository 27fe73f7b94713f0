import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from klbary_jax._base import for_many_draws
from klbary_jax._base.effort import is_light


@pytest.mark.slow
@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
@pytest.mark.parametrize("partitionable", [True, False])
def test_quick_draws_are_jaxs_own(impl, partitionable):
    key = jr.key(2**31 - 5, impl=impl)
    draw = lambda key: (jr.bits(jr.fold_in(key, 7), (5, 3)), jr.bits(key, (4,), jnp.uint8))
    with jax.threefry_partitionable(partitionable):
        jax.tree.map(np.testing.assert_array_equal, jax.jit(lambda key: draw(for_many_draws(key)))(key), draw(key))


def test_loops_count_as_work():
    light = lambda fn, size: is_light(jax.make_jaxpr(fn)(np.zeros(size, np.float32)).jaxpr)
    assert light(jnp.sin, 1000)
    assert not light(jnp.sin, 10**6)
    assert not light(lambda x: jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=1000)[0], 1000)
    assert not light(lambda x: jax.lax.while_loop(lambda x: x[0] < 1, jnp.exp, x), 1)
