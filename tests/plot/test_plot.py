import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from klbary_jax import plot
from klbary_jax.plot._beliefs import _is_barrier
from tests.cases import ROOT, near
from tests.held import brownian, falls_to
from tests.saved import problem

KEY = jr.key(0)


@pytest.fixture(scope="module")
def solution():
    yield kb.load(ROOT / "tests" / "saved" / "value.kb", problem("value"))
    plt.close("all")


@pytest.mark.slow
def test_fans_show_each_model_in_its_colour(solution):
    axes = plot.fans(solution, key=KEY, num_paths=200)
    assert [ax.get_title() for ax in axes] == ["expert 0", "expert 1", "average", "optimum"]
    assert len({ax.lines[-1].get_color() for ax in axes}) == 4 and axes[-1].lines[-1].get_color() == plot.colour(
        "optimum"
    )


@pytest.mark.slow
def test_drift_shows_the_solutions_values(solution):
    mesh = plot.drift(solution, key=KEY).collections[0]
    t, x = mesh.get_coordinates()[60:62, 40:42].mean((0, 1))
    assert mesh.get_array()[60, 40] == near(solution.drift(t, x), abs=1e-3)


@pytest.mark.slow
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


def test_a_comparison_is_drawn_in_old_standard_deviations():
    table = np.random.default_rng(0).standard_normal((1000, 2)) * [1, 10]
    ax = plot.comparison(kb.compare(table, table + [0, 10], names=["still", r"$\oops$"]))
    ax.figure.canvas.draw()
    assert_allclose(ax.lines[-1].get_xdata(), [1, 0], atol=0.05)


@pytest.mark.slow
def test_a_believed_barrier_and_histogram_are_drawn():
    shares = [0.2, 0.5, 0.3]
    solution = kb.solve(brownian(falls_to(-1.5, 0.3), kb.Histogram(edges=[-1, 1], probabilities=shares)))
    believed, _, achieved = (2 * patch.get_data().values for patch in plot.law(solution, key=KEY).patches)
    assert_allclose([believed, achieved], [shares, shares], atol=0.015)
    assert_allclose(plot.drift(solution, key=KEY).collections[1].get_segments(), [[[0, -1.5], [1, -1.5]]], atol=1e-4)


def test_a_belief_on_a_named_coordinate_is_no_barrier():
    belief = kb.Mean(of="rate", equals=0.5)
    named = kb.Problem([kb.Affine(0.0)], diffusion=1, x0=0, horizon=1, names=["rate"], beliefs=[belief])
    assert not _is_barrier(named.beliefs[0], 0)
