"""The ladder of sizes, and padding and cutting without a program."""

import jax
import numpy as np

from klbary_jax._base import leading, padded, padded_size


def test_the_ladder_has_few_sizes_and_wastes_at_most_a_quarter():
    counts = np.arange(32, 20_000)
    sizes = np.array([padded_size(count) for count in counts])
    assert np.all((counts <= sizes) & (sizes <= 1.25 * counts))
    assert len(set(sizes)) < 40
    assert all(padded_size(count) == count for count in (0, 1, 1000, 5000, 10_000, 100_000, 10**7))


def test_cutting_undoes_padding_with_and_without_jit():
    table = jax.device_put(np.arange(21, dtype=np.float32).reshape(7, 3))
    for run in (lambda fn: fn(table), lambda fn: jax.jit(fn)(table)):
        assert np.array_equal(run(lambda x: padded(x, 9))[7:], [[18, 19, 20]] * 2)
        assert np.all(run(lambda x: padded(x, 9, -np.inf))[7:] == -np.inf)
        assert np.array_equal(run(lambda x: leading(padded(x, 9), 7)), table)
        assert np.array_equal(run(lambda x: leading(x, 2, 2)), [[0, 1], [3, 4]])
