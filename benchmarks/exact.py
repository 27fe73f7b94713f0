"""The exact solvers against every reference case, under every change of variable."""

import klbary_jax as kb
from tests.cases import CHANGES, case, errors, mix, paper, solved, true_gap

from .common import row, timed

row("case", "worst divergence error", "worst eta error", "worst drift error")
for name in ("pure", "interval", "moments", "tail", "wells"):
    solve = lambda change, name=name: kb.solve(CHANGES[change].problem(case(name).problem), kb.FiniteDifference())
    row(
        name,
        *(
            float(max(column))
            for column in zip(*(errors(solve(change), name, change) for change in CHANGES), strict=True)
        ),
    )

row("mixed", "divergence error", "true gap")
for seed, names in enumerate([("wells", "moments"), ("pure", "wells")]):
    mixed = mix([case(name).problem for name in names], seed=seed)
    solution = kb.solve(mixed.problem())
    gap = true_gap(solution.problem, solution.drift, mixed.drift([solved(name).drift for name in names]), 1024)
    row(" + ".join(names), abs(float(solution.divergence) - sum(case(name).divergence for name in names)), gap)

part = paper(kb.Mean(equals=1.0))
whole, seconds = timed(lambda: kb.solve(mix([part], 50).problem()))
row(
    "Riccati, d = 50: relative error, seconds",
    abs(float(whole.divergence / kb.solve(part).divergence) / 50 - 1),
    seconds,
)
