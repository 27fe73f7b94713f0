"""What the parts share: where work runs, how it is timed, and how a figure is held against its goal."""

import importlib.util
import os
import platform

import jax

from benchmarks.common import best_time, row, timed
from klbary_jax._base import on_cpu, sizes
from klbary_jax._base.device_sizes import accelerator_sizes

SMALL = on_cpu()  # whether to run at small sizes
CARD_SIZES = accelerator_sizes(2**34) if SMALL else sizes()


def on_card():
    """Within this even a small exact solve stays on the accelerator."""
    return jax.default_device(jax.devices()[0])


def on_host():
    return jax.default_device(jax.devices("cpu")[0])


def is_installed(library):
    return importlib.util.find_spec(library) is not None


def result_and_time(work):
    """The result of a first call, which compiles, and the time of the next. A quick call is repeated."""
    result = timed(work)[0]
    seconds = timed(work)[1]
    if seconds < 0.2 and not SMALL:
        seconds = best_time(work, repeats=5)
    return result, seconds


def report_goal(what, figure, *, at_least=-float("inf"), at_most=float("inf")):
    """Print a figure beside its goal. A goal that is missed is no failure."""
    goal = f"at least {at_least:.3g}" if at_least > -float("inf") else f"at most {at_most:.3g}"
    verdict = "met" if at_least <= figure <= at_most else "missed"
    row(what, float(figure), f"the goal is {goal}", "not judged on a CPU" if SMALL else verdict)


def describe_machine():
    device = jax.devices()[0]
    print("platform", device.platform)
    print(f"{device.device_kind}, {' '.join(device.client.platform_version.split())}, {os.cpu_count()} cores")
    print(f"Python {platform.python_version()}, JAX {jax.__version__}")
    print(sizes())
