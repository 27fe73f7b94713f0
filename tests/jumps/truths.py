"""Chances under models with jumps, in float64 and with no code of the package's."""

import numpy as np
from scipy import linalg, stats


def gamma_sum_above(level, count, shape, scale=1.0):
    """Of a Poisson number of gamma claims."""
    counts = np.arange(1, int(count + 12 * count**0.5 + 30))
    return stats.poisson.pmf(counts, count) @ stats.gamma.sf(level, shape * counts, scale=scale)


def normal_sum_below(level, variance, count, mean, deviation):
    """Of a centred normal plus a Poisson number of normal jumps."""
    counts = np.arange(int(count + 12 * count**0.5 + 30))
    spreads = np.sqrt(variance + counts * deviation**2)
    return stats.poisson.pmf(counts, count) @ stats.norm.cdf(level, counts * mean, spreads)


def sum_above(level, count, cdf, step, cells=2**18):
    """Of a Poisson number of positive claims, rounded to a fine step, by the fast Fourier transform."""
    masses = np.diff(cdf(step * (np.arange(cells + 1) - 0.5)))
    law = np.fft.irfft(np.exp(count * (np.fft.rfft(masses) - 1)))
    return 1 - np.interp(level, step * (np.arange(cells) + 0.5), np.cumsum(law))


def queue_reaches(top, start, birth, death, horizon):
    """A birth-death chain with these rates at each length, stopped at `top`."""
    lengths = np.arange(top)
    rates = np.diag(birth(lengths), 1) + np.diag(np.append(death(lengths)[1:], 0), -1)
    return linalg.expm(horizon * (rates - np.diag(rates.sum(axis=1))))[start, top]


def masses_below(level, sources, cells=2**16):
    """The law of a sum of positive claims, on so many points below a level. Sources are (expected count, cdf).

    The last point's cell ends at the level. Claims beyond it all count alike, and damping keeps sums from wrapping.
    """
    borders = level * (np.arange(cells) + 0.5) / (cells - 0.5)
    damping = np.exp(-25 * np.arange(4 * cells) / (4 * cells))
    exponent = 0
    for count, cdf in sources:
        exponent += count * (np.fft.rfft(np.diff(cdf(borders), prepend=0) * damping[:cells], 4 * cells) - 1)
    return (np.fft.irfft(np.exp(exponent)) / damping)[:cells]


def ruin_by(horizon, capital, premium, rate):
    """The chance of ruin under claims that are standard exponentials, by Seal's formulas."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    times = horizon * (nodes + 1) / 2
    counts = np.arange(1, int(rate * horizon + 12 * (rate * horizon) ** 0.5 + 30))[:, None]
    densities = np.sum(stats.poisson.pmf(counts, rate * times) * stats.gamma.pdf(capital + premium * times, counts), 0)
    # Takacs: with no capital, the chance of survival is the mean of (1 - claims / premiums)^+.
    left = horizon - times
    shares = stats.gamma.cdf(premium * left, counts) - counts / (premium * left) * stats.gamma.cdf(
        premium * left, counts + 1
    )
    survival = np.exp(-rate * left) + np.sum(stats.poisson.pmf(counts, rate * left) * shares, 0)
    recovered = premium * horizon / 2 * weights @ (densities * survival)
    return gamma_sum_above(capital + premium * horizon, rate * horizon, 1) + recovered
