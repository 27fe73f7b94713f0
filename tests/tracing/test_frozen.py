"""A Problem is a value: what its functions read when it was built is what it keeps."""

import copy
import functools
import gc
import pickle
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from tests.cases import compilations, near, single

STATE = {"mu": 0.0, "table": np.zeros(2)}


def reads_global(t, x):
    return STATE["mu"] + 0 * x


class Holder:
    def drift(self, t, x):
        return STATE["mu"] + 0 * x

    __call__ = drift


class Scaled(eqx.Module):
    scale: jax.Array

    def __call__(self, t, x):
        return self.scale * STATE["mu"] + 0 * x


@pytest.fixture(autouse=True)
def set_mu():
    def change(value):
        STATE["mu"], STATE["table"][:] = value, value

    change(0.0)
    return change


@pytest.mark.parametrize(
    "drift",
    [
        reads_global,
        Holder().drift,
        Holder(),
        Scaled(jnp.ones(())),
        kb.Affine(0.0, lambda t: STATE["mu"]),
        functools.partial(lambda table, t, x: jnp.asarray(table)[1] + 0 * x, STATE["table"]),
        jax.tree_util.Partial(lambda one, t, x: one * STATE["mu"], jnp.ones(())),
    ],
    ids=["global", "method", "object", "module", "coefficient", "array", "partial"],
)
def test_each_problem_keeps_what_it_read(drift, set_mu, request):
    gc.disable()  # JAX reuses an array's conversion while any garbage holds it
    request.addfinalizer(gc.enable)
    first = single(kb.Mean(equals=1), drift=drift)
    set_mu(0.5)
    second = single(kb.Mean(equals=1), drift=drift)
    set_mu(7.0)
    assert_allclose([kb.solve(first).divergence, kb.solve(second).divergence], [0.5, 0.125], atol=1e-5)
    assert kb.average_drift(second, 0.3, 0.1) == 0.5


@pytest.mark.slow
def test_solution_outlives_its_loop(tmp_path):
    solutions = []
    for level in (0.5, 1.0):
        solutions.append(kb.solve(single(kb.Mean(lambda x: x - level, equals=0.3))))  # noqa: B023
    assert kb.diagnose(solutions[0], key=jr.key(0), num_steps=16).weighted.value[0] == near(0.3, abs=0.03)
    kb.save(tmp_path / "first", solutions[0])
    assert kb.load(tmp_path / "first", single(kb.Mean(lambda x: x - 0.5, equals=0.3))).eta == solutions[0].eta


@pytest.mark.slow
def test_a_model_keeps_what_it_read(set_mu):
    set_mu(2.0)
    model = kb.Model(single(), reads_global)
    set_mu(0.0)
    assert kb.sample(model, key=jr.key(0), num_steps=4).mean()[-1] == near(2, abs=0.05)


def test_functions_stay_callable_at_any_shape(set_mu):
    set_mu(0.5)
    scalar = single(drift=lambda t, x: STATE["mu"] * x + t)
    vector = single(drift=lambda t, x: STATE["mu"] * x[::-1], x0=[0, 0])
    for _ in range(2):
        assert_allclose(scalar.experts[0](1, np.arange(3)), [1, 1.5, 2])
        assert_allclose(jax.jit(lambda p: p.experts[0](0.0, jnp.arange(3.0)))(vector), [1, 0.5, 0])
        set_mu(9.0)


@pytest.mark.slow
def test_fields_of_a_module_stay_in_reach(set_mu):
    set_mu(0.5)
    problem = single(kb.Mean(equals=1), drift=Scaled(jnp.ones(())))
    set_mu(9.0)
    assert kb.solve(eqx.tree_at(lambda p: p.experts[0].scale, problem, jnp.array(4.0))).divergence == near(
        0.5, abs=1e-5
    )
    assert jax.grad(lambda p: kb.solve(p).divergence)(problem).experts[0].scale == near(-0.25, abs=1e-5)


def test_problem_survives_copying_and_pickling(set_mu):
    set_mu(0.5)
    problem = single(kb.Mean(equals=1), drift=reads_global)
    set_mu(9.0)
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert kb.solve(twin).divergence == near(0.125, abs=1e-5)


@pytest.mark.slow
def test_other_forms_never_share_code():
    table = np.arange(4.0)
    forms = [
        (lambda t, x: x[0] * jnp.ones(2), 1),
        (lambda t, x: x[1] * jnp.ones(2), 2),
        (lambda t, x: x[1] ** 2 * jnp.ones(2), 4),
        (lambda t, x: x[1] ** 3 * jnp.ones(2), 8),
        (lambda t, x: jnp.asarray(table)[np.array([1, 2])], 1),
        (lambda t, x: jnp.asarray(table)[np.array([3, 2])], 3),
        (jax.checkpoint(lambda t, x: 5.0 * x), 5),
        (jax.checkpoint(lambda t, x: 6.0 * x), 6),
    ]
    first = jax.jit(lambda problem: kb.average_drift(problem, 0.0, problem.x0)[0])
    assert [first(single(drift=drift, x0=[1, 2])) for drift, _ in forms] == [value for _, value in forms]


@pytest.mark.slow
@pytest.mark.usefixtures("programs_kept")
def test_editing_numbers_in_common_functions_compiles_nothing():
    def build(a, n):
        table = np.array([a, 2 * a])
        return single(
            drift=lambda t, x: (
                jnp.where(x > a, -n, n) + jax.nn.relu(x - a) + jnp.interp(t, table, table) + jnp.clip(x, 0, n)
            )
        )

    with compilations() as compiled:
        build(0.213, 1)
        before = len(compiled)
        build(0.371, 2)
    assert len(compiled) == before > 0


def test_loop_variables_are_noticed():
    arguments = {"diffusion": 1, "x0": 0, "horizon": 1}
    with pytest.warns(UserWarning, match=r"experts\[0\]` and `experts\[1\].*k=k") as caught:
        kb.Problem([lambda t, x: -k * x for k in (1, 2)], **arguments)  # noqa: B023
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=r"beliefs\[0\]` and `beliefs\[1\].*level=level"):
        single(*[kb.Mean(lambda x: x - level, equals=0, at=level) for level in (0.3, 0.6)])  # noqa: B023
    with pytest.warns(UserWarning, match="k=k"):
        kb.Problem([kb.Affine(lambda t: -k * t) for k in (1, 2)], **arguments)  # noqa: B023
    with warnings.catch_warnings(action="error"):
        scale = 2.0
        kb.Problem([lambda t, x, k=k: -k * scale * x for k in (1, 2)], **arguments)
        kb.Problem([kb.Affine(lambda t: -scale * t, offset) for offset in (1, 2)], **arguments)
        single(*[kb.Mean(lambda x: scale * x, equals=0, at=date) for date in (0.3, 0.6)])


@pytest.mark.parametrize(
    "fn",
    [lambda x: x[2], lambda x: x[-3], lambda x: x[np.array([0, 2])], lambda x: x.at[2].add(1), jax.jit(lambda x: x[5])],
)
def test_index_past_the_state_is_refused(fn):
    with pytest.raises(ValueError, match=r"beliefs\[0\].*out of bounds for an axis of size 2"):
        single(kb.Mean(fn, equals=0), x0=[0, 0])


def test_index_past_a_path_is_refused():
    with pytest.raises(ValueError, match="index 3 is out of bounds"):
        kb.Paths(jnp.arange(3.0), jnp.zeros((5, 3)), jnp.zeros(5)).mean(lambda xs: xs[3])
