"""The smile job on each history. Arguments choose among the histories."""

import sys

import jax.random as jr
import numpy as np

import klbary_jax as kb

from .common import row, smile_sources, timed

sources = smile_sources()
row("history", "target", "raw miss in sd", "effective sample", "not positive", "seconds")
jobs = [(name, kb.Relative(deviations=1)) for name in sources] + [("93436", 0.05)]
for key, (name, skew) in enumerate(jobs):
    if name not in (sys.argv[1:] or sources):
        continue
    smiles = kb.smiles.read_smiles(sources[name][0], days=60, asset=sources[name][1])
    study, seconds = timed(
        lambda smiles=smiles, skew=skew, key=key: kb.smiles.run_study(smiles, skew=skew, key=jr.key(key))
    )
    belief = study.solution.problem.beliefs[0]
    skews, target = np.asarray(study.paths["optimum"].xs[:, -1] @ belief.fn.linear), float(np.ravel(belief.lower)[0])
    row(
        name,
        target,
        float(abs(skews.mean() - target) / skews.std()),
        float(study.report.ess),
        study.nonpositive_share(),
        seconds,
    )
