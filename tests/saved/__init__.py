"""Files that each format wrote; format 1 has no prefix. They must open in every later release, so never rewrite one."""

import jax.numpy as jnp
from scipy import stats

import klbary_jax as kb


def problem(kind, threshold=0.5, rate=2.0, shift=0.3):
    beliefs = [kb.Mean(equals=kb.Relative(shift=shift), at=0.5)]
    if kind == "riccati":
        return kb.Problem([kb.Affine(-rate, 1.0), kb.Affine(0.0)], diffusion=0.7, x0=0.2, horizon=1, beliefs=beliefs)
    beliefs = [kb.Probability(lambda x: jnp.log(x) > threshold, equals=0.3)]
    experts = [lambda t, x: -rate * x * jnp.log(x), kb.Affine(0.1)]
    return kb.Problem(experts, diffusion=lambda t, x: 0.6 * x, x0=1.2, horizon=1, beliefs=beliefs)


def instant():
    """Format 1 has a segment of no length between these dates. The optimal drift is 1 until then."""
    beliefs = [kb.Mean(equals=0.3, at=0.3), kb.Mean(lambda x: x**2, equals=0.39, at=0.1 * 3)]
    return kb.Problem([kb.Affine(0.0)], diffusion=1, x0=0, horizon=1, beliefs=beliefs)


def walled():
    """For format 2: an axis that ends at a square-root wall, beside one with fat tails."""
    drift = dict(growth=0.05, speed=2, level=[0.03, 0.04])
    return kb.models.heston(**drift, volatility=0.3, correlation=-0.7, x0=[100, 0.04], horizon=1)


def switching():
    """For format 2: a switch date, and rows whose targets were moved to agree."""
    beliefs = [kb.Probability(lambda x: jnp.stack([x < 0, x >= 0]), equals=[0.333, 0.666])]
    return kb.Problem([lambda t, x: jnp.where(t < 0.4, 1.0, -x)], diffusion=0.8, x0=0, horizon=1, beliefs=beliefs)


def remembering(kind):
    """For format 2: a drawdown on a grid, and a free value at risk in three dimensions."""
    if kind == "records":
        belief, x0 = kb.Probability(lambda fall: fall > 1.5, of=kb.Drawdown(), equals=0.4), 0
    else:
        belief, x0 = kb.Shortfall(jnp.sum, level=0.9, equals=4), [0, 0, 0]
    return kb.Problem([kb.Affine(-0.2)], diffusion=1, x0=x0, horizon=1, beliefs=[belief])


class _WithAtom:
    def cdf(self, x):
        return 0.04 * (x >= 0) + 0.96 * stats.norm.cdf(x, scale=0.8)


def former(kind):
    """For format 2: beliefs whose rows have since changed."""
    payoff = lambda x: x - jnp.clip(x, -0.1, 0.1)
    belief = {
        "atom": lambda: kb.Distribution(payoff, law=_WithAtom()),
        "soft": lambda: kb.Volatility(equals=0.5, uncertainty=0.2, mean=0),
    }[kind]()
    return kb.Problem([kb.Affine(0.0)], diffusion=1, x0=0, horizon=1, beliefs=[belief])


def ridge():
    """For format 3: a network that regression trains, whose first layer is convex."""
    belief = kb.Terminal(lambda x: jnp.sum(jnp.sqrt(1 + (x + jnp.roll(x, 1) + jnp.roll(x, 3) / 2) ** 2)), equals=0)
    return kb.Problem([lambda t, x: -jnp.tanh(x[::-1])], diffusion=1, x0=jnp.zeros(9), horizon=1, beliefs=[belief])


def pinned(kind):
    """For format 4: kernels that change with time and a chart of their own, or a tail in three dimensions."""
    if kind == "kernels":
        experts = [lambda t, x: t - x, kb.Affine(0.0)]
        belief = kb.Volatility(equals=0.01, mean=0.4, at=0.7)
        return kb.Problem(experts, diffusion=0.7, x0=0.2, horizon=1, beliefs=[belief])
    belief = kb.Probability(lambda x: jnp.sum(x) > 2, equals=0.3)
    return kb.Problem([kb.Affine(-0.2)], diffusion=1, x0=[0, 0, 0], horizon=1, beliefs=[belief])
