"""A problem keeps the precision that it was built in, since its numbers were rounded and its functions traced then."""

from typing import Any

import jax
import jax.numpy as jnp


def require_present_precision(x0: Any) -> None:
    """Refuse a problem, known by its `x0`, if float64 has been turned on or off since it was built."""
    present = jnp.result_type(float)
    if isinstance(x0, jax.Array) and jnp.issubdtype(x0.dtype, jnp.floating) and x0.dtype != present:
        raise ValueError(
            f"This problem was built in {x0.dtype}, and JAX now works in {present}. Build it again. "
            "To carry a solution across, `save` it before the change and `load` it with the new problem."
        )
