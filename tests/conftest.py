import gc
import os

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
# Each core has a worker, so splitting a program to compile it in parallel only adds work.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
# The workers and the processes that they start share one card, of which each would otherwise take three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def keep_to_own_cores(worker, workers):
    """A learner takes about a third longer if the workers' threads roam over the same cores."""
    cores = sorted(os.sched_getaffinity(0))
    # XLA keeps as many threads as it would have had, since LAPACK calls can wait on each other for one.
    os.environ.setdefault("PJRT_NPROC", str(len(cores)))
    os.sched_setaffinity(0, cores[worker % workers :: workers] or cores)


def pytest_configure(config):
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        keep_to_own_cores(int(config.workerinput["workerid"].removeprefix("gw")), config.workerinput["workercount"])
    gc.set_threshold(200_000)  # tracing makes many objects that last, and each collection would visit them again
    os.environ.setdefault("KLBARY_CACHE", str(config.rootpath / ".pytest_cache" / "klbary"))
    # Most of the time goes to compiling, and the workers compile much the same things.
    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".pytest_cache" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Turn `slow_cases` and `wide_cases` into marks on the cases that they name."""
    for item in items:
        for tier in ("slow", "wide"):
            if any(item.callspec.id in mark.args for mark in item.iter_markers(f"{tier}_cases")):
                item.add_marker(tier)


@pytest.fixture
def programs_kept(monkeypatch):
    """For a test that counts compilations: a process that is nearly full would drop its programs halfway."""
    monkeypatch.setattr("klbary_jax._base.executables._FULLEST", 0.9)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty folder for `~` to stand for."""
    path = tmp_path / "home"
    path.mkdir()
    monkeypatch.setenv("HOME", str(path))
    monkeypatch.setenv("USERPROFILE", str(path))
    return path
