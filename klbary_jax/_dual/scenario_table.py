"""A user's table of scenarios, made ready for `reweight`: its digits kept through the rounding."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base import as_floats, as_host_floats, compiled, finite, is_traced
from .._beliefs import Relative

_SAMPLE = 4096  # scenarios that choose the columns' centres and slopes; any choice gives the same weights
_NEARLY_DEPENDENT = 0.03  # the share of a column's deviation that the equalities before it leave


class Basis(NamedTuple):
    """The columns that the solver sees are (values - centre) @ mixing."""

    centre: np.ndarray
    mixing: np.ndarray | None
    exact: bool  # whether any dependence that is left is exact


def _mixing(sample: np.ndarray, scale: np.ndarray, noise: np.ndarray, equal: np.ndarray) -> np.ndarray | None:
    """Take from a column what equalities fix of it, where little would be left: x from its square, far from zero.

    The sample is centred, and `scale` holds its standard deviations.
    """
    scaled = sample[:, scale > 0] / scale[scale > 0]
    if scaled.shape[1] < 2 or np.linalg.eigvalsh(scaled.T @ scaled / len(scaled))[0] > _NEARLY_DEPENDENT**2 / 2:
        return None
    mixing, units, made = np.eye(scale.size), np.zeros((len(sample), 0)), np.zeros((scale.size, 0))
    for j in np.argsort(~equal, kind="stable"):
        recipe = mixing[:, j] - made @ (units.T @ sample[:, j])
        recipe -= made @ (units.T @ (sample @ recipe))
        left = sample @ recipe
        if (size := np.sqrt(np.mean(left**2))) <= np.abs(recipe) @ noise:
            continue
        if size < _NEARLY_DEPENDENT * scale[j]:
            mixing[:, j] = recipe
        if equal[j]:
            norm = np.linalg.norm(left)
            units, made = np.column_stack([units, left / norm]), np.column_stack([made, recipe / norm])
    return None if np.array_equal(mixing, np.eye(scale.size)) else mixing


def conditioned(given: Any, values: Any, interval: tuple[Any, ...], uncertainty: Any) -> tuple[Any, Any, Basis]:
    """The values and the lower and upper bounds in a basis that float32 can carry, found in float64.

    `given` and `interval` are as the user passed them, and `values` is `given` after rounding.
    """
    count = values.shape[1]
    plain = lambda bound: bound is None or (not isinstance(bound, Relative) and np.size(bound) in (1, count))
    if is_traced((values, interval, uncertainty)) or not all(map(plain, (*interval, uncertainty))):
        return values, None, Basis(np.zeros(count), None, False)
    raw = np.asarray(given).reshape(values.shape)
    lower, upper = (
        np.broadcast_to(np.ravel(np.asarray(far if bound is None else bound, float)), count)
        for bound, far in zip(interval, (-np.inf, np.inf), strict=True)
    )
    sample = raw[:: max(1, len(raw) // _SAMPLE)].astype(float, order="F")  # in which columns are summed quickly
    mean = sample.mean(axis=0)
    deviations = sample - mean
    spread = np.sqrt(np.mean(deviations**2, axis=0))
    middle = sample[np.argmin(np.abs(deviations), axis=0), np.arange(count)]
    centre = np.where(np.abs(middle) > 8 * spread, middle, 0) * (spread > 0)
    # Float64 data may have passed through float32.
    single = np.all(sample == sample.astype(np.float32), axis=0)
    noise = np.where(single, np.finfo(np.float32).eps / 2, 1e-13) * np.hypot(mean, spread)
    equal = (lower == upper) & (np.broadcast_to(np.ravel(uncertainty), count) == 0)
    # A column that conditions must keep its own values.
    extreme = np.any((lower >= sample.max(axis=0)) | (upper <= sample.min(axis=0)))
    mixing = None if extreme else _mixing(deviations, spread, noise, equal)
    exact = not np.any(single & (centre != 0))
    if mixing is None and not centre.any():
        return values, None, Basis(centre, None, exact)
    shifted, offset = raw.astype(float) - centre, -centre
    if mixing is not None:
        shifted, offset = shifted @ mixing, offset + np.where(equal, lower - centre, 0) @ (mixing - np.eye(count))
    bounds = tuple(as_floats(bound + offset, "equals", infinite=True) for bound in (lower, upper))
    return as_host_floats(shifted, "values"), bounds, Basis(centre, mixing, exact)


@compiled
def _restored(centre: np.ndarray, mixing: Any, inverse: Any, eta: Any, achieved: Any) -> tuple[Any, Any]:
    if mixing is not None:
        eta = jnp.where(jnp.isinf(eta), eta, mixing @ finite(eta))
        achieved = achieved @ inverse
    return eta, achieved + centre


def restored(basis: Basis, eta: Any, achieved: Any) -> tuple[Any, Any]:
    """The multipliers and means of the user's own columns."""
    if basis.mixing is None and not basis.centre.any():
        return eta, achieved
    inverse = None if basis.mixing is None else np.linalg.inv(basis.mixing)
    return _restored(basis.centre, basis.mixing, inverse, eta, achieved)


def unmasked(values: Any, prior: Any) -> tuple[Any, Any, tuple[str, ...]]:
    """A scenario with a masked value or a masked prior gets no weight."""
    if not (np.ma.is_masked(values) or np.ma.is_masked(prior)) or np.ndim(values) not in (1, 2):
        return values, prior, ()
    gone = np.ma.getmaskarray(values).reshape(len(values), -1).any(axis=1)
    prior = np.ones(len(values)) if prior is None else prior
    if np.shape(prior) != gone.shape:
        raise ValueError(f"`prior` needs one weight for each of {len(values)} scenarios, not shape {np.shape(prior)}.")
    if (gone := gone | np.ma.getmaskarray(prior)).all():
        raise ValueError("Every scenario of `values` has a masked entry.")
    filled = np.array(np.ma.getdata(values))
    filled[gone] = filled[np.argmin(gone)]
    note = f"{gone.sum():,} of {gone.size:,} scenarios have a masked entry, and were given no weight."
    return filled, np.where(gone, 0, np.ma.getdata(prior)), (note,)
