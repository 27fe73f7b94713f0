import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from klbary_jax._base.linalg import cholesky, pseudo_inverse, solve


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 9])
def test_agrees_with_lapack_in_value_and_derivative(d, float64):
    rng = np.random.default_rng(d)
    # A zero diagonal needs pivoting, and rows of mixed size need scaling.
    matrix, v = rng.standard_normal((d, d)) * (1 - np.eye(d)), rng.standard_normal((3, d))
    sizes = np.logspace(-6, 9, d)
    assert_allclose(solve(sizes[:, None] * matrix, sizes * v), np.linalg.solve(matrix, v.T).T, atol=1e-9)

    def slope(solve, cholesky):
        return jax.jit(jax.grad(lambda a: jnp.sum(jnp.sin(solve(a, v[0]) @ cholesky(a @ a.T)))))(matrix)

    assert_allclose(slope(solve, cholesky), slope(jnp.linalg.solve, jnp.linalg.cholesky), rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "m", "rank"), [(2, 2, 2), (4, 3, 3), (3, 3, 2), (9, 7, 5)])
def test_pseudo_inverse_finds_the_rank_and_the_shortest_solution(d, m, rank):
    rng = np.random.default_rng(d)
    frame = lambda size: np.linalg.qr(rng.standard_normal((20_000, size, rank)))[0]
    matrices = frame(d) * np.geomspace(1, 0.1, rank) @ frame(m).transpose(0, 2, 1)
    v = matrices @ rng.standard_normal((20_000, m, 1))
    inverse, null = jax.jit(jax.vmap(pseudo_inverse))(matrices)
    assert np.all(np.sum(np.any(null, axis=2), axis=1) == d - rank)
    assert_allclose(inverse @ v, np.linalg.pinv(matrices, rcond=1e-9) @ v, atol=1e-3)


@pytest.mark.slow
def test_paths_with_a_cholesky_volatility_never_call_lapack():
    """Two such calls at once hang on two cores."""
    covariance = lambda t, x: (1 + t) * jnp.eye(3) + jnp.tanh(jnp.outer(x, x)) / 9
    root = lambda t, x: jnp.linalg.cholesky(covariance(t, x))
    problem = kb.Problem([kb.Affine(-1.0), kb.Affine(1.0)], diffusion=root, x0=np.ones(3), horizon=1)

    def work(key):
        paths = kb.sample(problem.average(), key=key, num_paths=8, num_steps=4, throw=False)
        return jax.vmap(kb.disagreement, (None, None, 0))(problem, 0.5, paths.xs[:, 2]), paths.xs[:, 2]

    lowered = jax.jit(work).lower(jr.key(0))
    assert "lapack" not in lowered.as_text()
    found, xs = lowered.compile()(jr.key(0))
    assert_allclose(found, [x @ np.linalg.solve(covariance(0.5, x), x) / 2 for x in xs], rtol=1e-5)
