"""Time and memory at ten times the usual size."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax.random as jr
import numpy as np

import klbary_jax as kb
from tests.cases import paper

from .common import best_time, row, timed


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def growth():
    def seconds(paths=10_000, steps=500, experts=4):
        drifts = [kb.Affine(-1 - k / experts, k / experts) for k in range(experts)]
        solution = kb.solve(kb.Problem(drifts, diffusion=1, x0=0, horizon=1))
        return best_time(lambda: kb.sample(solution, key=jr.key(0), num_paths=paths, num_steps=steps, save_at=[1.0]), 2)

    usual = seconds()
    for name, size in (("paths", 100_000), ("steps", 5000), ("experts", 40)):
        row(f"time at ten times the {name}", seconds(**{name: size}) / usual)


def many_paths():
    solution = kb.solve(paper())
    _, seconds = timed(lambda: kb.sample(solution, key=jr.key(0), num_paths=10**7, num_steps=1000, save_at=[1.0]))
    row("ten million paths of 1,000 steps: seconds, peak GB", seconds, peak_gigabytes())


def long_file(count):
    rng, deltas = np.random.default_rng(0), [*range(10, 55, 5), *range(-50, -5, 5)]
    dates = np.busday_offset("2000-01-03", np.arange(1000)).astype(str)
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder) / "quotes.csv").open("w") as file:
            file.write("secid,date,days,delta,impl_volatility,impl_strike\n")
            for i in range(count // len(deltas)):
                stem = f"{i // 1000},{dates[i % 1000]},60"
                file.writelines(
                    f"{stem},{delta},{0.2 + u / 10:.6f},{100 + 50 * u:.4f}\n"
                    for delta, u in zip(deltas, rng.uniform(size=18), strict=True)
                )
        read, before = kb.smiles.read_smiles, peak_gigabytes()
        _, seconds = timed(lambda: read(path, asset=0))
        row(f"{count:,} rows: MB, seconds, added GB", path.stat().st_size / 1e6, seconds, peak_gigabytes() - before)


PARTS = {
    "growth": growth,
    "file": lambda: long_file(300_000),
    "long_file": lambda: long_file(3_000_000),
    "many_paths": many_paths,
}

if sys.argv[1:]:
    PARTS[sys.argv[1]]()
else:
    for part in PARTS:
        subprocess.run([sys.executable, "-m", "benchmarks.scaling", part], check=True)
