"""An accelerator's sizes, run on whatever device is at hand, must give what a CPU's sizes give."""

import re

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from klbary_jax._base import compiled, sizes, tridiagonal_solve
from klbary_jax._base.device_sizes import CPU_SIZES, accelerator_sizes, using_sizes
from klbary_jax._dual.cumulants import is_long
from klbary_jax._simulation import chunking, group_size
from tests import known
from tests.cases import brownian, run_python
from tests.jumps.cases import poisson

CARD = accelerator_sizes(60 * 2**30)


def with_each_sizes(work, other=CARD):
    results = []
    for chosen in (CPU_SIZES, other):
        with using_sizes(chosen):
            results.append(work())
    return results


def test_a_compiled_program_follows_the_sizes():
    @compiled
    def grown(x):
        return x * sizes().batch_growth

    assert with_each_sizes(lambda: grown(jnp.ones(()))) == [1, 4]
    assert with_each_sizes(lambda: jax.vmap(grown)(jnp.ones(1))[0]) == [1, 4]


@pytest.mark.parametrize("d", [1, 10, 100])
def test_a_group_fills_a_card_and_a_cpu_takes_one_chunk(d):
    count, size = chunking(10**7, d, None)
    on_cpu, on_card = with_each_sizes(lambda: group_size(count, size, d))
    assert on_cpu == 1
    assert 10**6 < on_card * size * d <= CARD.step_floats


def test_a_group_shrinks_to_fit_what_its_paths_keep():
    with using_sizes(accelerator_sizes(2**32)):
        group = group_size(1000, 10_000, 1, kept_times=5000)
    assert 1 < group < 2**32 / (10_000 * 5000 * 4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["optimum", "jumps"])
def test_a_key_draws_the_same_paths_in_groups(name):
    model = kb.solve(brownian(kb.Mean(equals=1.0))) if name == "optimum" else poisson(5.0, 1.0).average()
    # Three chunks make two groups of two, so that one chunk is spare.
    pairs = CARD._replace(step_floats=20_000)
    with using_sizes(pairs):
        assert group_size(*chunking(25_001, 1, None), 1) == 2
    alone, grouped = with_each_sizes(lambda: kb.sample(model, key=jr.key(3), num_paths=25_001, num_steps=8), pairs)
    assert_allclose(grouped.xs, alone.xs, atol=1e-5)
    assert_allclose(grouped.log_weights, alone.log_weights, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [3, 12])
def test_a_table_in_one_block_gets_the_same_weights(columns):
    values = np.random.default_rng(0).standard_normal((40_000, columns))
    assert with_each_sizes(lambda: is_long(values)) == [True, False]
    in_blocks, whole = with_each_sizes(lambda: kb.reweight(values, equals=np.linspace(-0.3, 0.3, columns)))
    assert_allclose(whole.log_weights, in_blocks.log_weights, atol=1e-4)


def random_systems():
    """Two batches of three systems of five cells, whose unused corners are not zero."""
    rng = np.random.default_rng(0)
    lower, upper = rng.uniform(-1, 1, (2, 2, 3, 5))
    parts = lower, rng.uniform(2, 3, (2, 3, 5)), upper, rng.standard_normal((2, 3, 5, 2))
    return [part.astype(np.float32) for part in parts]


@pytest.mark.slow
def test_joined_systems_have_the_same_derivatives_and_no_batch():
    def size_of_solution(*parts):
        return jnp.sum(jnp.sin(tridiagonal_solve(*parts)))

    def derivatives(*parts):
        slopes = jax.grad(size_of_solution, (0, 1, 2, 3))
        return slopes(*parts), jax.jacfwd(slopes, 1)(*parts)

    batched = jax.jit(jax.vmap(derivatives))
    parts = random_systems()
    apart, joined = with_each_sizes(lambda: jax.tree.leaves(batched(*parts)))
    for found, expected in zip(joined, apart, strict=True):
        assert_allclose(found, expected, atol=1e-5)

    def batch_axes():
        text = batched.trace(*parts).lower(lowering_platforms=("cuda",)).as_text()
        diagonals = re.findall(r"gtsv2.* : \(tensor<([\dx]+)xf32>", text)
        return max(shape.count("x") for shape in diagonals)

    assert with_each_sizes(batch_axes) == [2, 0]


@pytest.mark.parametrize("part", range(4))
def test_a_broken_system_does_not_spoil_those_joined_to_it(part):
    parts = random_systems()
    parts[part][1, 1, 2] = np.nan
    with using_sizes(CARD):
        solved = jax.jit(jax.vmap(tridiagonal_solve))(*parts)
    assert np.isnan(solved).any(axis=(2, 3)).tolist() == [[False, False, False], [False, True, False]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["box_in_the_plane", "drawdown"])
def test_grids_are_right_with_joined_systems(name):
    problem, truth = known.draw(name, 1000)
    with using_sizes(CARD):
        assert float(kb.solve(problem, kb.FiniteDifference()).divergence) == pytest.approx(truth, abs=1e-3)


def where_solves_run():
    """The second of two CPU devices stands in for the host, and the first for a card."""
    card, host = jax.devices()
    usual = jax.local_devices
    jax.local_devices = lambda backend=None: [host] if backend == "cpu" else usual(backend=backend)
    problem = brownian(kb.Mean(equals=1.0))
    with using_sizes(CARD):
        solution = kb.solve(problem)
        assert solution.divergence.devices() == {host}
        paths = kb.sample(solution, key=jr.key(0), num_paths=1000, num_steps=8)
        assert paths.xs.devices() == {card}
        assert_allclose(paths.mean()[-1], 1, atol=0.15)
        with jax.default_device(card):
            assert kb.solve(problem).divergence.devices() == {card}


@pytest.mark.slow
def test_a_small_solve_goes_to_the_host_and_its_paths_to_the_card():
    code = "from tests.base.test_device_sizes import where_solves_run; where_solves_run()"
    run_python(code, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="2")


@pytest.mark.wide
def test_a_learner_is_right_with_a_cards_batches():
    with using_sizes(CARD):
        solution = kb.solve(brownian(kb.Mean(equals=1.0)), kb.LearnValue(), key=jr.key(0))
    assert float(solution.divergence) == pytest.approx(0.5, abs=0.005)
