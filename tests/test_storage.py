import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb

from .cases import ROOT, brownian, run_python
from .saved import problem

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
        patch.setattr("klbary_jax._archive.FORMAT_VERSION", 99)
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
