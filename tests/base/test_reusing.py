"""Results that are given again for the very same arrays."""

import jax
import numpy as np

from klbary_jax._base import reused


@reused
def boxed(tree):
    return [tree]


def test_only_the_same_immutable_arrays_under_the_same_settings_share_a_result():
    first = jax.device_put(np.float32(1))
    kept = boxed({"a": first})
    assert boxed({"a": first}) is kept
    assert boxed({"b": first}) is not kept
    assert boxed({"a": jax.device_put(np.float32(2))}) is not kept
    with jax.enable_x64(True):
        assert boxed({"a": first}) is not kept
    mutable = np.ones(2)
    assert boxed(mutable) is not boxed(mutable)
