"""One process may work in float32 and in float64 by turns."""

import sys

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import klbary_jax as kb
from tests import known
from tests.cases import brownian, near, run_python

# Between them they reach both exact solvers, a bound and an extreme.
FORMS = "mean", "root_wall", "barrier"


def stale_constants():
    """The package's NumPy constants that JAX would now take in the other precision.

    JAX remembers its conversion of a 64-bit array for as long as any traced program holds it.
    """
    stale = []
    modules = [module for name, module in sys.modules.items() if name.startswith("klbary_jax.")]
    for module in modules:
        for name, value in vars(module).items():
            if isinstance(value, np.ndarray) and value.dtype.kind in "if" and value.size > 1:
                (taken,) = jax.make_jaxpr(lambda value=value: jnp.negative(value))().consts
                if taken.dtype != jax.dtypes.canonicalize_dtype(value.dtype):
                    stale.append(f"{module.__name__}.{name}")
    return stale


def solve_and_sample(name, solver=None, tolerance=1e-3):
    problem, truth = known.draw(name, 1000)
    solution = kb.solve(problem, solver, key=jr.key(0))
    paths = kb.sample(solution, key=jr.key(1), num_paths=64, num_steps=64)
    assert solution.divergence == near(truth, abs=tolerance)
    assert solution.divergence.dtype == paths.xs.dtype == jnp.result_type(float)


def by_turns(first_is_float64, names):
    for is_float64 in (first_is_float64, not first_is_float64):
        with jax.enable_x64(is_float64):
            assert not stale_constants(), stale_constants()
            for name in names:
                solve_and_sample(name)
            if len(names) > 1:
                solve_and_sample("mean", kb.LearnValue(), 0.02)


def in_new_process(first_is_float64, names):
    """With no cache, since a program that is read from it is not traced."""
    code = f"from tests.base.test_precision import by_turns; by_turns({first_is_float64}, {names})"
    run_python(code, KLBARY_CACHE="off")


@pytest.mark.slow
def test_a_grid_solves_in_float64_after_float32():
    in_new_process(False, ["plain_wall"])


@pytest.mark.slow
def test_every_solver_works_in_float32_after_float64():
    in_new_process(True, FORMS)


@pytest.mark.slow
def test_what_was_built_in_the_other_precision_is_refused_and_a_file_carries_it_across(tmp_path):
    problem = brownian(kb.Mean(equals=1.0))
    solution = kb.solve(problem)
    kb.save(tmp_path / "single", solution)
    with jax.enable_x64(True):
        with pytest.raises(ValueError, match="built in float32"):
            kb.solve(problem)
        with pytest.raises(ValueError, match="built in float32"):
            kb.sample(solution, key=jr.key(0))
        drift = kb.load(tmp_path / "single", brownian(kb.Mean(equals=1.0))).drift(0.5, 0.0)
    assert drift.dtype == np.float64
    assert float(drift) == near(1, abs=1e-5)
