"""Counting the StableHLO operations of two pages' first examples: a measure of waiting that has no noise."""

import re

import jax
import jax.random as jr

import klbary_jax as kb

from .cases import ROOT

PAGES = "README.md", "docs/paper.md"
EXAMPLES = [re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)[0] for page in PAGES]


def statement(index):
    """An example's code up to its `solve`."""
    return EXAMPLES[index].partition("solution =")[0]


def lowered(function, argument):
    """A function's operations and the shapes of its result. Nothing is compiled or run."""
    traced = jax.jit(function).trace(argument)
    return len(re.findall(r"(?<!#)\b(?:stablehlo|chlo)\.\w", traced.lower().as_text())), traced.out_info


def operations(index):
    exec(statement(index), names := {})
    solving, solution = lowered(lambda problem: kb.solve(problem, throw=False), names["problem"])
    sampling, _ = lowered(lambda solution: kb.sample(solution, key=jr.key(0), num_steps=500, throw=False), solution)
    return {"solve": solving, "sample": sampling}
