"""How much work a device takes at once. Every size that depends on the device is chosen here.

A CPU is quickest on pieces that stay in its cache. An accelerator is quickest on few large operations, since each one
costs microseconds to launch. The CPU's sizes are measured. The accelerator's are estimates, which `make gpu` times
against the CPU's.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import jax

from .devices import current_device, device_memory


class Sizes(NamedTuple):
    """Of these only `batch_growth` changes a result by more than rounding, as another key would for a learner."""

    step_floats: int  # the numbers of the paths' states that take a time step together; at least one chunk does
    step_bytes: int  # the memory that those paths may use
    table_rows: int  # the most rows in one block of a table of scenarios,
    table_floats: int  # and the most numbers
    jacobian_paths: int  # the paths whose Jacobians a Gauss-Newton step holds at once
    batch_growth: int  # a learner's default batch, as a multiple of a CPU's
    host_dimensions: int  # an exact solve with no more coordinates than this runs on the host
    joins_systems: bool  # whether a batch of tridiagonal systems is solved as one long system


CPU_SIZES = Sizes(
    step_floats=0,
    step_bytes=0,
    table_rows=2**14,
    table_floats=2**18,
    jacobian_paths=64,
    batch_growth=1,
    host_dimensions=0,
    joins_systems=False,
)

_SMALL_MEMORY = 2**32  # bytes, which a device that does not tell its memory is taken to have
_LARGE_MEMORY = 2**34


def accelerator_sizes(memory: int) -> Sizes:
    """The sizes for an accelerator with so many bytes of memory."""
    is_large = memory >= _LARGE_MEMORY
    return Sizes(
        step_floats=2**22,  # about fifteen for each thread of a large card
        step_bytes=memory // 4,
        table_rows=2**24,
        table_floats=memory // 64,
        jacobian_paths=1024 if is_large else 256,
        batch_growth=4 if is_large else 2,
        host_dimensions=32,
        joins_systems=True,
    )


@functools.cache
def _sizes_of(device: Any) -> Sizes:
    if device.platform == "cpu":
        return CPU_SIZES
    return accelerator_sizes(device_memory(device) or _SMALL_MEMORY)


# JAX traces a function again when this changes.
_OVERRIDE = jax.make_user_context(None)


def sizes() -> Sizes:
    """The sizes for the device that work now goes to."""
    return _OVERRIDE.value or _sizes_of(current_device())


def using_sizes(chosen: Sizes) -> contextlib.AbstractContextManager[Any]:
    """Within this, every device takes these sizes. It serves to test and to time them."""
    return _OVERRIDE(chosen)
