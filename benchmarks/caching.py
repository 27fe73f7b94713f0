"""The operations that the README's examples compile, and their times with an empty cache and in a second process."""

from tempfile import TemporaryDirectory

import jax.random as jr

import klbary_jax as kb
from tests.cases import case, paper
from tests.operations import EXAMPLES, operations, statement

from .common import from_cold, row


def example(index, target, whole=False):
    code = EXAMPLES[index] if whole else statement(index) + "solution = kb.solve(problem)"
    exec(code.replace("equals=0.2", f"equals={target}"), names := {})
    return names["solution"]


def learned(target):
    below, _, spread = case("moments").problem.beliefs
    beliefs = below, kb.Terminal(lambda x: x, equals=target), spread
    return kb.solve(paper(*beliefs), kb.LearnValue(), key=jr.key(0))


def new_form():
    experts = [lambda t, x: x - x**3, lambda t, x: 0.5 - x / (1 + x**2)]
    return kb.solve(kb.Problem(experts, diffusion=0.7, x0=0, horizon=2, beliefs=[kb.Mean(equals=0.8)]))


def one_after_another(*works):
    with TemporaryDirectory() as cache:
        return [from_cold("benchmarks.caching", work, cache=cache) for work in works]


if __name__ == "__main__":
    for index in range(2):
        row(f"example {index + 1}, operations", operations(index))
    for work, numbers in (
        ("example(0, {})", (0.2, 0.25)),
        ("example(0, {}, whole=True)", (0.2, 0.25)),
        ("example(1, {})", (0.2, 0.25)),
        ("learned({})", (1.0, 1.02)),
    ):
        for _ in range(2):
            row(work, "empty cache, second process", *one_after_another(*map(work.format, numbers)))
    row("a new form, after example 2", one_after_another("example(1, 0.2)", "new_form()")[1])
