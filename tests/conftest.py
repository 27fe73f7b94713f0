import os

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
# Each core has a worker, so splitting a program to compile it in parallel only adds work.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")


def pytest_configure(config):
    os.environ.setdefault("KLBARY_CACHE", str(config.rootpath / ".pytest_cache" / "klbary"))
    # Most of the time goes to compiling, and the workers compile much the same things.
    jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".pytest_cache" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
