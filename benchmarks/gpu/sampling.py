"""How quickly paths are drawn."""

import traceback

import jax.random as jr
import numpy as np

import klbary_jax as kb
from benchmarks.common import average_drift, row
from klbary_jax._base.device_sizes import CPU_SIZES, using_sizes
from tests.cases import assert_within
from tests.jumps.cases import merton

from . import samplers
from .measuring import CARD_SIZES, SMALL, is_installed, report_goal, result_and_time

PATHS = 2000 if SMALL else 10**7
STEPS = {1: 20, 10: 20, 100: 20} if SMALL else {1: 1000, 10: 200, 100: 100}  # in each dimension
CHECKED_PATHS = 20_000  # from each end of the sample

# Each with the library that it needs. JAX never gives memory back, so the others go first.
SAMPLERS = {
    "fused kernel": (samplers.fused_kernel, "cupy"),
    "PyTorch": (samplers.pytorch, "torch"),
    "ours": (samplers.ours, "jax"),
    "plain scan": (samplers.plain_scan, "jax"),
    "diffeqsolve": (samplers.batched_diffeqsolve, "diffrax"),
}


def require_eulers_law(ends, steps):
    """The drift is affine, so Euler's rule gives a normal law whose moments follow a recursion."""
    mean = variance = 0.0
    for number in range(steps):
        mean += average_drift(number / steps, mean) / steps
        variance = (1 + samplers.PULL / steps) ** 2 * variance + 1 / steps
    count = min(CHECKED_PATHS, len(ends) // 2)
    # Every library's array has `tolist`.
    seen = np.ravel(ends[:count].tolist() + ends[-count:].tolist())
    assert_within(seen.mean(), mean, np.sqrt(variance / seen.size), bias=1e-4)
    assert_within(seen.var(), variance, variance * np.sqrt(2 / seen.size), bias=1e-4)


def seconds_of(name, sampler, shape, steps):
    ends, seconds = result_and_time(sampler(shape, steps))
    row(
        name,
        f"{shape[0]:,} x {shape[1]}, {steps} steps",
        "seconds",
        seconds,
        "path-steps a second",
        shape[0] * steps / seconds,
    )
    require_eulers_law(ends, steps)
    return seconds


def release_memory(library):
    if library == "cupy":
        import cupy

        cupy.get_default_memory_pool().free_all_blocks()
    if library == "torch":
        import torch

        torch.cuda.empty_cache()


def against_rivals(d):
    times = {}
    broken = []
    for name, (sampler, library) in SAMPLERS.items():
        if not is_installed(library):
            row(name, f"skipped: {library} is not installed")
            continue
        if SMALL and library == "cupy":
            row(name, "skipped: it needs a card")
            continue
        try:
            times[name] = seconds_of(name, sampler, (PATHS, d), STEPS[d])
        except Exception:  # one sampler's fault must not cost the others' times
            traceback.print_exc()
            broken.append(name)
        release_memory(library)
    libraries = [name for name in ("diffeqsolve", "PyTorch") if name in times]
    if libraries and "ours" in times:
        best = min(times[name] for name in libraries)
        report_goal(f"our speed over the best of {' and '.join(libraries)}", best / times["ours"], at_least=2)
    if "fused kernel" in times and "ours" in times:
        report_goal("our speed over the fused kernel's", times["fused kernel"] / times["ours"], at_least=1 / 3)
    assert not broken, f"These crashed, or drew the wrong law: {broken}"


def ours_alone():
    """The rows of `paths-1` and of `groups` that a flag of XLA's may change."""
    seconds_of("ours", samplers.ours, (PATHS, 1), STEPS[1])
    seconds_of("ours, one chunk", samplers.ours, (min(PATHS, 10_000), 1), STEPS[1])


def by_group_size():
    """With jumps each step waits for the host, and a group shares that wait."""
    with_jumps = merton().problem.average()
    paths = 20_000 if SMALL else PATHS // 10
    seconds_of("ours, one chunk", samplers.ours, (min(PATHS, 10_000), 1), STEPS[1])
    for step_floats in (CPU_SIZES.step_floats, CARD_SIZES.step_floats // 16, CARD_SIZES.step_floats):
        with using_sizes(CARD_SIZES._replace(step_floats=step_floats)):
            name = f"step_floats={step_floats}"
            seconds_of(name, samplers.ours, (paths, 10), STEPS[10])
            options = {"key": jr.key(0), "num_paths": paths, "num_steps": STEPS[100], "save_at": [1.0]}
            seconds = result_and_time(lambda options=options: kb.sample(with_jumps, **options).xs)[1]
            row(name, f"{paths:,} paths with jumps", "seconds", seconds)
