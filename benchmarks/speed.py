"""Time from cold to a given true gap. Each case runs in a new process; arguments choose among them."""

import json
import sys
import time

import jax.random as jr
import matplotlib.pyplot as plt

import klbary_jax as kb
from klbary_jax._solve.dispatch import Call, choose_and_run
from klbary_jax._solvers import Request
from tests.cases import ROOT, true_gap

from .common import in_new_process, problem_and_truth, row, timed, yardstick

CASES = [
    "moments:LearnDrift",
    "moments:LearnValue",
    "interval:LearnValue",
    "wells-10:LearnValue",
    "affine-100:LearnValue",
]


def run(name, kind):
    problem, truth = problem_and_truth(name)
    models, began = [], time.perf_counter()
    keep = lambda model: models.append((time.perf_counter() - began, model))
    solution, cold = timed(lambda: choose_and_run(problem, Call(getattr(kb, kind)(), Request(jr.key(0)), (), keep)))
    assert not solution.message, solution.message
    drift, paths = truth(), 2048 if problem.x0.size == 1 else 128
    picks = sorted({int(len(models) * share) for share in (0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8)} | {len(models) - 1})
    curve = [(models[i][0], true_gap(problem, models[i][1], drift, paths, 200)) for i in picks]
    gap, updates = true_gap(problem, solution, drift, paths), len(solution.history.loss)
    return {"cold": cold, "gap": gap, "divergence": float(solution.divergence), "updates": updates, "curve": curve}


def main(cases):
    unit = yardstick()
    row("yardstick, seconds", unit)
    row("case", "true gap", "divergence", "updates", "seconds from cold", "yardsticks")
    ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    for name in cases:
        found = json.loads(in_new_process("-m", "benchmarks.speed", "--one", name))
        row(name, *(found[field] for field in ("gap", "divergence", "updates", "cold")), found["cold"] / unit)
        print(
            "  yardsticks, gap:",
            ", ".join(f"{seconds / unit:.0f} {gap:.2g}" for seconds, gap in found["curve"]),
            flush=True,
        )
        ax.loglog(*zip(*found["curve"], strict=True), marker=".", label=name.replace(":", ", "))
    if cases is CASES:
        ax.set(xlabel="seconds from cold", ylabel="true gap, nats")
        ax.figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
        plt.savefig(ROOT / "docs" / "gap-against-time.png", dpi=100)


if sys.argv[1:2] == ["--one"]:
    print(json.dumps(run(*sys.argv[2].split(":"))))
else:
    main(sys.argv[1:] or CASES)
