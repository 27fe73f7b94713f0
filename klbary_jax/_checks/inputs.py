"""What can be known against the inputs before solving, also when their numbers are traced."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import Status, compiled, detached
from .._beliefs import check_range
from .._system import Box, Layout, System, Terms, Timeline
from .jumps import flag_unsound_jumps
from .unmoved import flag_unmoved


@compiled
def _check_numbers(
    weights: Array, x0: Array, timeline: Timeline, box: Box | None, terms: Terms, layout: Layout, targets_matter: bool
) -> Status:
    wanted, event = terms.bounds, np.asarray(layout.event, bool)
    bad_rows = ~(wanted.lower <= wanted.upper) | ~(wanted.uncertainty >= 0)
    valid = (
        jnp.all(weights >= 0)
        & (jnp.abs(jnp.sum(weights) - 1) < 1e-4)
        & jnp.all(jnp.isfinite(x0))
        & jnp.isfinite(timeline.horizon)
        & (timeline.horizon > 0)
        & jnp.all(timeline.dates <= timeline.horizon)
    )
    if box is not None:
        valid &= jnp.all((box.distances(box.x0) >= 0) & jnp.isfinite(box.levels))
    status = Status.fine(event.size).flag("invalid_input", ~valid | jnp.any(bad_rows), bad_rows)
    if not targets_matter:
        return status
    widest = jnp.finfo(x0.dtype).max
    return check_range(status, wanted, jnp.where(event, 0, -widest), jnp.where(event, terms.spans, widest))


def check_beliefs(system: System, targets_matter: bool) -> Status:
    """Flag numbers that are not valid, targets outside their rows' range, and beliefs that no noise moves."""
    system = detached(system)
    rows, numbers = system.rows, (system.weights, system.x0, system.rows.timeline, system.boundary.box)
    status = _check_numbers(*numbers, rows.terms, rows.layout, targets_matter)
    if system.jumps:
        return flag_unsound_jumps(system.dynamics, status)
    return flag_unmoved(system, status) if targets_matter and rows.beliefs and system.degenerate else status
