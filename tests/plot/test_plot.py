import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from klbary_jax import plot
from tests.cases import ROOT, near
from tests.saved import problem

KEY = jr.key(0)


@pytest.fixture(scope="module")
def solution():
    yield kb.load(ROOT / "tests" / "saved" / "value.kb", problem("value"))
    plt.close("all")


def test_fans_show_each_model_in_its_colour(solution):
    axes = plot.fans(solution, key=KEY, num_paths=200)
    assert [ax.get_title() for ax in axes] == ["expert 0", "expert 1", "average", "optimum"]
    assert len({ax.lines[-1].get_color() for ax in axes}) == 4 and axes[-1].lines[-1].get_color() == plot.colour(
        "optimum"
    )


def test_drift_shows_the_solutions_values(solution):
    mesh = plot.drift(solution, key=KEY).collections[0]
    t, x = mesh.get_coordinates()[60:62, 40:42].mean((0, 1))
    assert mesh.get_array()[60, 40] == near(solution.drift(t, x), abs=1e-3)


def test_training_plots(solution):
    assert_allclose(plot.loss(solution).lines[0].get_ydata(), solution.history.loss)
    assert abs(plot.beliefs(solution).lines[0].get_ydata()[-10:].mean()) < 0.03
    assert np.corrcoef(plot.log_densities(solution, key=KEY, num_paths=100).collections[0].get_offsets().T)[0, 1] > 0.95


def test_terminal_uses_the_weights_and_keeps_names_as_text():
    paths, name = (
        kb.Paths(jnp.ones(1), jnp.array([[0.0], [0.0], [1.0], [1.0]]), jnp.log(jnp.array([0.1, 0.1, 0.4, 0.4]))),
        r"_$\oops$",
    )
    ax = plot.terminal({name: paths}, bins=2)
    ax.figure.canvas.draw()
    assert_allclose(ax.patches[0].get_data().values, [0.4, 1.6], rtol=1e-5)
    assert ax.get_legend().get_texts()[0].get_text() == name
