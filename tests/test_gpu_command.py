"""How `make gpu` judges its parts. These parts stand in for real ones, and do not import JAX."""

import pytest

from benchmarks.gpu import __main__ as command
from benchmarks.gpu.parts import Part

PRINTS = "parts.PARTS; print('a figure')"
CRASHES = PRINTS + "; assert False, 'a wrong number'"
HANGS = "parts.PARTS; import time; time.sleep(600)"


@pytest.fixture
def run_one(tmp_path, monkeypatch):
    """A function that runs one part, and gives the exit status and the results."""
    monkeypatch.setenv("OUT", str(tmp_path))
    monkeypatch.setattr(command, "MACHINE", Part("machine", "check", "parts.PARTS; print('platform gpu')", 60))

    def run(part):
        monkeypatch.setattr(command, "PARTS", [part])
        try:
            command.main([])
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, (tmp_path / "results.txt").read_text()

    return run


@pytest.mark.parametrize(
    ("kind", "call", "seconds", "status", "line"),
    [
        ("check", PRINTS, 60, 0, "one: a figure"),
        ("check", CRASHES, 60, 1, "one: AssertionError: a wrong number"),
        ("timing", CRASHES, 60, 1, "one: a figure"),
        ("check", HANGS, 0.2, 1, "one: out of time"),
        ("timing", HANGS, 0.2, 0, 'ONLY="one"'),
    ],
)
def test_the_status_and_the_results(run_one, kind, call, seconds, status, line):
    found, results = run_one(Part("one", kind, call, seconds))
    assert found == status
    assert line in results
