"""Saving changes a file's content, and nothing else about it."""

import os
import stat
import sys

import pytest

import klbary_jax as kb
from klbary_jax._base.replacing import replacing
from tests.cases import ROOT, brownian

needs_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes and links")


@pytest.fixture(scope="module")
def experts():
    return kb.estimate.load(ROOT / "tests" / "saved" / "affine.kb")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@needs_posix
@pytest.mark.parametrize("earlier", [0o600, 0o640, 0o666])
def test_a_file_keeps_its_mode(experts, tmp_path, earlier):
    path = tmp_path / "experts"
    path.touch()
    path.chmod(earlier)
    kb.estimate.save(path, experts)
    assert mode(path) == earlier
    assert path.stat().st_size > 0


@needs_posix
def test_a_new_file_has_the_usual_mode_and_the_draft_of_a_private_one_is_private(tmp_path):
    (tmp_path / "usual").touch()
    path = tmp_path / "new"
    with replacing(path):
        pass
    assert mode(path) == mode(tmp_path / "usual")
    path.chmod(0o600)
    with replacing(path) as draft:
        assert stat.S_IMODE(os.fstat(draft.fileno()).st_mode) == 0o600


@needs_posix
@pytest.mark.parametrize("exists", [True, False])
def test_a_link_is_written_through(experts, tmp_path, exists):
    target = tmp_path / "runs" / "third"
    target.parent.mkdir()
    if exists:
        target.write_bytes(b"old")
    link = tmp_path / "latest"
    link.symlink_to("runs/third")
    kb.estimate.save(link, experts)
    assert link.is_symlink()
    assert kb.estimate.load(target).last.tolist() == experts.last.tolist()


@needs_posix
def test_a_pipe_is_not_replaced(experts, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="ordinary file"):
        kb.estimate.save(tmp_path / "pipe", experts)
    assert (tmp_path / "pipe").is_fifo()


def test_a_tilde_is_the_home(experts, home):
    kb.estimate.save("~/experts", experts)
    assert [path.name for path in home.iterdir()] == ["experts"]
    assert kb.estimate.load("~/experts").last.tolist() == experts.last.tolist()


@pytest.mark.slow
def test_a_failed_solve_leaves_a_checkpoint_in_the_home(home):
    (home / "run").write_bytes(b"trained")
    impossible = brownian(kb.Mean(equals=2), kb.Mean(lambda x: x**2, equals=1))
    with pytest.raises(kb.SolveError, match="infeasible"):
        kb.solve(impossible, checkpoint="~/run")
    assert (home / "run").read_bytes() == b"trained"
