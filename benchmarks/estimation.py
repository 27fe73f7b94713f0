"""The neural SDE against the affine model, on the last fifth of each history."""

import jax.random as jr
import numpy as np

import klbary_jax as kb

from .common import row, smile_sources

row("history", "gain a day: key 0", "key 1", "key 2", "PIT distance: affine", "no penalty", "penalty")
for name, (path, asset) in smile_sources().items():
    dates, values = kb.smiles.project(kb.smiles.read_smiles(path, days=60, asset=asset))[:2]
    cut = int(0.8 * len(dates))
    seen, unseen = (dates[:cut], values[:cut]), (dates[cut - 1 :], values[cut - 1 :])
    affine = kb.estimate.fit_affine(*seen, 1, trending=()).score(*unseen)
    plain, penalised = (
        [kb.estimate.fit_neural(*seen, 1, key=jr.key(key), trending=(), **options).score(*unseen) for key in range(3)]
        for options in ({"pit_penalty": 0}, {})
    )
    gains = np.array([score.log_likelihood - affine.log_likelihood for score in penalised])
    distances = (float(np.mean([score.pit_distance for score in scores])) for scores in ([affine], plain, penalised))
    cells = (f"{gain.mean():.2f} +- {gain.std() / len(gain) ** 0.5:.2f}" for gain in gains)
    row(name, *cells, *distances)
