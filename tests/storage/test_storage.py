import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from klbary_jax._problem import internals
from tests.cases import ROOT, brownian, near, run_python, single
from tests.hard import bent_wells
from tests.saved import former, instant, pinned, problem, remembering, switching, walled

SAVED = ROOT / "tests" / "saved"
EXPECTED = json.loads((SAVED / "expected.json").read_text())
KINDS = ["riccati", "grid", "drift", "value"]


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_solutions_open_whole_and_survive_another_trip(kind, tmp_path):
    solution = kb.load(SAVED / f"{kind}.kb", problem(kind))
    found = [solution.divergence, solution.eta[0], solution.drift(0.3, 1.1), solution.drift(0.95, 1.6)]
    assert_allclose(found + ([] if kind == "drift" else [solution.value(0.3, 1.1)]), EXPECTED[kind], rtol=1e-4)
    assert solution.result == kb.RESULTS.successful and (solution.history is None) == (kind in KINDS[:2])
    kb.save(tmp_path / "again", solution)
    assert eqx.tree_equal(jax.tree.leaves(kb.load(tmp_path / "again", solution.problem)), jax.tree.leaves(solution))


@pytest.mark.parametrize("kind", ["affine", "neural"])
def test_version_1_experts_open_whole_and_survive_another_trip(kind, tmp_path):
    experts, x = kb.estimate.load(SAVED / f"{kind}.kb"), jnp.array([0.3, -0.2])
    diffusion = experts.diffusion(0, x) if kind == "neural" else experts.diffusion
    assert_allclose(
        [*experts.drifts[1](0, x), *experts.pooled(0, x), *diffusion.ravel(), *experts.last], EXPECTED[kind], rtol=1e-4
    )
    kb.estimate.save(tmp_path / "again", experts)
    assert eqx.tree_equal(kb.estimate.load(tmp_path / "again"), experts)


@pytest.mark.parametrize(
    ("file", "horizon", "time"),
    [
        ("v3-months", "2025 Q2", 181 / 365),
        ("v3-hours", "2025-03-15", 45 / 252),
        ("v3-hours", pd.Timestamp("2025-03-14 12:00", tz="America/New_York"), (45 - 4.5 / 6.5) / 252),
        ("v4-quarters", "2026 Q2", 0.5),
        ("v4-hours", pd.Timestamp("2025-03-14 16:00", tz="UTC"), (45 - 3.5 / 6.5) / 252),
    ],
)
def test_saved_experts_count_dates_as_they_did_when_saved(file, horizon, time, tmp_path):
    experts = kb.estimate.load(SAVED / f"{file}.kb")
    assert_allclose(experts.problem(horizon=horizon).horizon, time, rtol=1e-6)
    kb.estimate.save(tmp_path / "again", experts)
    assert eqx.tree_equal(kb.estimate.load(tmp_path / "again"), experts)


def test_version_4_experts_open_whole():
    experts = kb.estimate.load(SAVED / "v4-quarters.kb")
    assert (experts.names, experts.trending, experts.calendar) == (("gap", "price"), ("price",), "months")
    assert_allclose(experts.drifts[1](0, experts.last), [7.8251967, 0.408308], rtol=1e-5)


@pytest.mark.slow
def test_drift_is_the_same_bit_for_bit_in_a_new_process(tmp_path):
    solutions = {kind: kb.load(SAVED / f"{kind}.kb", problem(kind)) for kind in KINDS} | {
        "riccati": kb.solve(problem("riccati"))
    }
    for kind, solution in solutions.items():
        kb.save(tmp_path / kind, solution)
    code = (
        "import sys, klbary_jax as kb; from tests.saved import problem\n"
        f"for kind in {KINDS}: print(float(kb.load(sys.argv[1] + '/' + kind, problem(kind)).drift(0.3, 1.1)).hex())"
    )
    assert run_python(code, tmp_path).split() == [float(solutions[kind].drift(0.3, 1.1)).hex() for kind in KINDS]


@pytest.mark.parametrize(
    ("kind", "other", "name"),
    [
        ("grid", problem("grid", rate=2.01), "experts"),
        ("grid", problem("grid", threshold=0.501), "beliefs"),
        ("grid", eqx.tree_at(lambda p: p.weights, problem("grid"), jnp.array([0.6, 0.4])), "weights"),
        ("riccati", eqx.tree_at(lambda p: p.diffusion, problem("riccati"), jnp.array(0.71)), "diffusion"),
        ("riccati", problem("riccati", shift=0.4), "beliefs"),
        ("riccati", brownian(x0=[0, 0]), "x0"),
    ],
)
def test_another_problem_is_refused(kind, other, name):
    with pytest.raises(ValueError, match=f"differs.*`{name}`"):
        kb.load(SAVED / f"{kind}.kb", other)


def test_damaged_and_newer_files_are_refused(tmp_path, monkeypatch):
    whole = (SAVED / "riccati.kb").read_bytes()
    for content in (b"", b"text", whole[:100], whole[:-30], whole[:3000] + bytes(200) + whole[3200:]):
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            kb.load(tmp_path / "bad", problem("riccati"))
    with pytest.raises(ValueError, match="holds experts"):
        kb.load(SAVED / "affine.kb", problem("riccati"))
    with monkeypatch.context() as patch:
        patch.setattr("klbary_jax._base.archive.FORMAT_VERSION", 99)
        kb.save(tmp_path / "newer", kb.load(SAVED / "riccati.kb", problem("riccati")))
    with pytest.raises(ValueError, match="version 99"):
        kb.load(tmp_path / "newer", problem("riccati"))


def test_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(file, **arrays):
        file.write(b"half")
        raise OSError("no space")

    (tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(OSError, match="no space"):
        kb.save(tmp_path / "model", kb.load(SAVED / "riccati.kb", problem("riccati")))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def strike(level, drift=lambda t, x: 1.0):
    return single(kb.Mean(lambda x: jax.nn.relu(x - level), equals=0.1), drift=drift, diffusion=0.1)


@pytest.mark.slow
def test_changes_where_the_solution_lives_are_noticed(tmp_path):
    kb.save(tmp_path / "call", kb.solve(strike(1.0)))
    for other, name in (
        (strike(0.9), r"beliefs\[0\]"),
        (strike(1.0, lambda t, x: jnp.where(x > 0.8, 0.5, 1.0)), r"experts\[0\]"),
        (strike(1.0, lambda t, x: jnp.where(abs(t - 0.5) < 0.005, 0.5, 1.0)), r"experts\[0\]"),
    ):
        with pytest.raises(ValueError, match=name):
            kb.load(tmp_path / "call", other)
    rewritten = single(
        kb.Terminal(lambda x: jnp.where(x > 1, x - 1, 0), equals=0.1),
        drift=kb.Affine(0.0, 1.0),
        diffusion=lambda t, x: 0.1,
    )
    assert kb.load(tmp_path / "call", rewritten).divergence == kb.load(tmp_path / "call", strike(1.0)).divergence


@pytest.mark.slow
def test_a_moved_switch_date_is_noticed(tmp_path):
    dated = lambda drift: single(kb.Mean(equals=1), drift=drift)
    kb.save(tmp_path / "switch", kb.solve(dated(lambda t, x: jnp.where(t < 0.43, 0, 1))))
    for drift in (
        lambda t, x: jnp.where(t < 0.54, 0, 1),
        lambda t, x: 1.0 * (t >= 0.4301),
        lambda t, x: 1.0 * (t >= 0.4299),
    ):
        with pytest.raises(ValueError, match=r"experts\[0\]"):
            kb.load(tmp_path / "switch", dated(drift))
    assert kb.load(tmp_path / "switch", dated(lambda t, x: 1.0 * (100 * t > 43))).divergence == near(
        0.43**2 / 2, abs=1e-5
    )


def test_a_network_loads_with_its_event_written_another_way(tmp_path):
    saved = kb.load(SAVED / "value.kb", problem("value"))
    kb.save(tmp_path / "value", saved)
    for path, event in (
        (SAVED / "value.kb", lambda x: 1 < 2 * jnp.log(x)),
        (tmp_path / "value", lambda x: x > np.exp(0.5)),
    ):
        base = problem("value")
        other = kb.Problem(
            base.experts, diffusion=base.diffusion, x0=1.2, horizon=1, beliefs=[kb.Probability(event, equals=0.3)]
        )
        assert_allclose(
            [kb.load(path, other).drift(t, 1.5) for t in (0.3, 0.9)],
            [saved.drift(t, 1.5) for t in (0.3, 0.9)],
            rtol=0.02,
        )


@pytest.mark.parametrize("kind", ["riccati", "grid"])
def test_format_1_with_dates_a_rounding_apart(kind):
    solution = kb.load(SAVED / f"instant-{kind}.kb", instant())
    assert_allclose([solution.drift(0.1, 0.0), solution.drift(0.6, 0.0)], [1, 0], atol=2e-3)
    policy = internals(solution).policy
    lengths = np.max((policy.curve if kind == "riccati" else policy).remaining, axis=1)
    assert_allclose(lengths.sum(), solution.problem.horizon, rtol=1e-5)


@pytest.mark.slow
def test_a_failed_solve_leaves_the_checkpoint(tmp_path):
    (tmp_path / "run").write_bytes(b"trained")
    with pytest.raises(kb.SolveError, match="infeasible"):
        kb.solve(brownian(kb.Mean(equals=2), kb.Mean(lambda x: x**2, equals=1)), checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == b"trained"


@pytest.mark.parametrize("kind", ["riccati", "grid", "value", "neural"])
def test_version_2_files_open_whole(kind):
    expected = json.loads((SAVED / "v2-expected.json").read_text())[kind]
    if kind == "neural":
        saved = kb.estimate.load(SAVED / "v2-neural.kb")
        found = np.ravel([saved.diffusion(0, jnp.array(x)) for x in ([0.3, -0.2], [1.5, 0.0])])
    else:
        saved = kb.load(SAVED / f"v2-{kind}.kb", switching() if kind == "grid" else problem(kind))
        found = [saved.divergence, saved.eta[0], saved.drift(0.3, 1.1), saved.value(0.95, 1.6)]
    assert_allclose(found, expected, rtol=1e-4)
    assert bool(saved.notes) == (kind in ("grid", "neural"))


@pytest.mark.slow
def test_version_2_file_with_walls_opens_whole():
    saved = kb.load(SAVED / "v2-walls.kb", walled())
    found = [saved.divergence, *saved.drift(0.3, [90, 0.001]), saved.value(0.6, [120, 0.1])]
    assert_allclose(found, json.loads((SAVED / "v2-walls.json").read_text()), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "point"), [("records", (-0.3, [1.0, 0.5])), ("projected", ([1.0, 0.5, 0.8],))])
def test_version_2_files_with_an_extreme_or_a_projection_open_whole(kind, point):
    saved = kb.load(SAVED / f"v2-{kind}.kb", remembering(kind))
    found = [saved.divergence, *np.ravel(saved.drift(0.6, *point)), saved.value(0.6, *point)]
    assert_allclose(found, json.loads((SAVED / f"v2-{kind}.json").read_text()), rtol=1e-4)


@pytest.mark.slow
def test_version_2_file_with_profiles_opens_whole():
    saved, x = kb.load(SAVED / "v2-profiles.kb", bent_wells(2)[0]), [90.0, 115.0]
    found = [saved.divergence, *saved.drift(0.6, x), saved.value(0.6, x)]
    assert_allclose(found, json.loads((SAVED / "v2-profiles.json").read_text()), rtol=1e-4)


@pytest.mark.parametrize("kind", ["atom", "soft"])
def test_version_2_files_keep_the_rows_that_they_were_solved_for(kind):
    solution, expected = (
        kb.load(SAVED / f"v2-{kind}.kb", former(kind)),
        json.loads((SAVED / f"v2-{kind}.json").read_text()),
    )
    assert_allclose([solution.divergence, solution.drift(0.5, 0.2), solution.value(0.5, 0.2)], expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "x"), [("kernels", 0.5), ("outlook", [1.0, 0.5, 0.8])])
def test_version_4_files_that_hold_kernels_open_whole(kind, x):
    saved = kb.load(SAVED / f"v4-{kind}.kb", pinned(kind))
    found = [saved.divergence, *np.ravel(saved.drift(0.6, x)), saved.value(0.6, x)]
    assert_allclose(found, json.loads((SAVED / "v4-expected.json").read_text())[kind], rtol=1e-4)
