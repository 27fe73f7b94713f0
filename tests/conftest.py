import os

import pytest

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield
