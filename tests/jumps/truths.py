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
