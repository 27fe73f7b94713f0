"""What a user waits for in a new process, in yardsticks. Then the time step, and `diagnose`."""

import jax.numpy as jnp
import jax.random as jr
import numpy as np

import klbary_jax as kb
from tests.cases import case, solved
from tests.hard import assets

from .common import best_time, from_cold, row, smile_sources, yardstick


def many_experts(count):
    experts = [lambda t, x, k=k / count: (1 + k) * (x - x**3) + k for k in range(count)]
    return kb.Problem(experts, diffusion=0.8, x0=0, horizon=1, beliefs=[kb.Mean(equals=0.5)])


def smile_job(seed):
    path, asset = next(iter(smile_sources().values()))
    smiles = kb.smiles.read_smiles(path, days=60, asset=asset)
    return kb.smiles.run_study(smiles, skew=kb.Relative(deviations=1), key=jr.key(seed))


def cold():
    for work in ("kb.solve(many_experts(2))", "kb.solve(many_experts(50))", "smile_job(0)"):
        row(work, from_cold("benchmarks.waiting", work))


def reports():
    for seed in range(3):
        report = kb.diagnose(solved("interval"), key=jr.key(seed))
        row("interval: gap, error in the divergence", float(report.gap), float(report.divergence.value) - 3.2116)
    unit, model = yardstick(), assets(20, kb.Mean(jnp.mean, equals=0.1))
    experts = [kb.Affine(-1.0, 0.05), lambda t, x: 0.04 + 1.5 * (x.mean() - x), kb.Affine(-0.2)]
    many = kb.Problem(experts, diffusion=model.diffusion, x0=np.zeros(20), horizon=1, beliefs=model.beliefs)
    for name, solution in (("interval", kb.solve(case("interval").problem)), ("20 dimensions", kb.solve(many))):
        options = {"key": jr.key(0), "num_paths": 10_000}
        times = [best_time(lambda s=solution, o=options, fn=fn: fn(s, **o), 2) / unit for fn in (kb.diagnose, _ends)]
        row(f"{name}: yardsticks to diagnose and to sample 10,000 paths", *times)


def _ends(solution, **options):
    return kb.sample(solution, save_at=[1], **options)


if __name__ == "__main__":
    cold()
    reports()
