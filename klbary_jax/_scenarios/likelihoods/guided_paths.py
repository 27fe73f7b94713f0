"""One path across one gap, guided towards its observed end, with its importance weight under each model.

The number of jumps is drawn first, about its linear estimate from the observed move, and their times are uniform. Each
size comes from the models' pooled law, except that the last favours those that close the gap. Between jumps the path
takes Euler steps under the models' mean drift. Their noise is conditioned on the end as if the rest of the gap were
normal, which is the modified bridge of Durham and Gallant. The last step lands on the end, and brings its density.

The models share the path, so most of the noise cancels in their ratios. In a direction with no noise the end must be
met within a *blur*: the widths of the sizes' cells, Euler's own error, and rounding.
"""

from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.scipy.special import gammaln, logit
from jaxtyping import Array, Bool, Float, Int

from ..._base import inverse_of_root, product, semidefinite_root
from .models import IMPOSSIBLE, UNEXPLAINED, Gaps, Models, safe_log

_MOST_EVENTS = 4096  # steps and jumps of one path
_LEAST_SCALE = 0.4  # of the logistic law of the number of jumps
_RIDGE = 1e-5  # of each variance, added so that a covariance of low rank can be inverted


class Draw(NamedTuple):
    """The randomness of one path."""

    key: Array
    sign: Float[Array, ""]  # of its normal noise
    quantile: Float[Array, ""]  # of its number of jumps
    phase: Float[Array, ""]  # the share of each step at which the coefficients read the time


class Pool(NamedTuple):
    """The models' pooled jumps in one gap, from which a path draws its own."""

    masses: Float[Array, "models cells"]
    overlaps: Float[Array, "models sources"]  # their sums
    chances: Float[Array, " cells"]
    cumulative: Float[Array, " cells"]
    mean: Float[Array, " d"]  # of one jump's change
    covariance: Float[Array, "d d"]
    final_covariance: Float[Array, "d d"]  # of the noise at the gap's end, in a unit of time
    likely: Float[Array, ""]  # the linear estimate of their number
    scales: Float[Array, " 2"]  # of the two logistic laws around it: given the move, and regardless of it


class _Path(NamedTuple):
    x: Float[Array, " d"]
    elapsed: Float[Array, ""]  # as a share of the gap, as is the next jump's time
    next_jump: Float[Array, ""]
    jumps_left: Int[Array, ""]
    steps: Int[Array, ""]
    blur: Float[Array, " d"]
    log_weights: Float[Array, " models"]


def _whitening(covariance: Float[Array, "d d"], blur: Float[Array, " d"]) -> Float[Array, "d d"]:
    """The inverse of the lower root of a covariance with its blur."""
    return inverse_of_root(semidefinite_root(covariance + jnp.diag(blur**2 + _RIDGE * jnp.diag(covariance))))


def pool_of(models: Models, gap: Gaps) -> Pool:
    t = gap.time + gap.length / 2
    rates = jnp.mean(models.rates(gap.time, gap.start) + models.rates(gap.time + gap.length, gap.end), axis=0) / 2
    masses = jnp.mean(models.masses, axis=0)
    # A source that is quiet at both ends may still act between them.
    chances = masses * (rates + jnp.max(rates) / 16 + (jnp.max(rates) == 0))[models.owners]
    chances /= jnp.sum(chances)
    changes = jnp.mean(models.changes(t, gap.start), axis=0)
    mean = chances @ changes
    squares = (chances * changes.T) @ changes
    expected = gap.length * jnp.sum(masses * rates[models.owners])
    drift = jnp.mean(models.drifts(t, gap.start), axis=0)
    whole = gap.length * models.dynamics.covariance(t, gap.start) + expected * squares
    whitening = _whitening(whole, gap.rounding(drift))
    gain = product(whitening, expected * mean)
    count = expected + gain @ product(whitening, gap.end - gap.start - gap.length * drift - expected * mean)
    variances = jnp.stack([jnp.maximum(expected - gain @ gain, 0), expected])
    # With few jumps expected, a move that only a jump explains says little of how many there were.
    count = jnp.clip(count, 0, 2 * expected + 8 * jnp.sqrt(expected) + 1 + 64 * (variances[0] < 1e-3 * expected))
    scales = jnp.sqrt(_LEAST_SCALE**2 + variances / 3)
    final_covariance = models.dynamics.covariance(t, gap.end)
    proposal = chances, jnp.cumsum(chances), mean, squares - jnp.outer(mean, mean), final_covariance, count, scales
    overlaps = jax.ops.segment_sum(models.masses.T, models.owners, rates.size).T
    return Pool(models.masses, overlaps, *jax.lax.stop_gradient(proposal))


class Guide(eqx.Module):
    """What one path needs. `pool` is `None` without jumps, and `steps` is their number in a gap with none."""

    models: Models
    gap: Gaps
    pool: Pool | None
    draw: Draw
    steps: Int[Array, ""]
    differentiable: bool = eqx.field(static=True)

    def _time(self, share: Array | float) -> Array:
        return self.gap.time + share * self.gap.length

    def _uniform(self, jumps_left: Array, purpose: int) -> Array:
        """It depends on no step, so that paths with more and fewer steps have the same jumps."""
        return jr.uniform(jr.fold_in(self.draw.key, _MOST_EVENTS + 2 * jumps_left + purpose), (), self.gap.time.dtype)

    def _next_jump(self, elapsed: Array, jumps_left: Array) -> Array:
        """The first of so many uniform times in what is left of the gap, or else its end."""
        share = 1 - self._uniform(jumps_left, 0) ** (1 / jnp.maximum(jumps_left, 1).astype(elapsed.dtype))
        return jnp.where(jumps_left > 0, elapsed + (1 - elapsed) * share * (1 - 1e-4), 1)

    def _start(self) -> _Path:
        zero = jnp.zeros_like(self.gap.time)
        none = jnp.zeros((), int)
        log_weights = jnp.zeros(len(self.models.weights), zero.dtype)
        path = _Path(self.gap.start, zero, zero + 1, none, none, jnp.zeros_like(self.gap.start), log_weights)
        pool = self.pool
        if pool is None:
            return path
        which, quantile = jnp.divmod(2 * self.draw.quantile, 1)
        drawn = pool.likely + jnp.where(which < 1, *pool.scales) * logit(jnp.clip(quantile, 1e-6, 1 - 1e-6))
        count = jnp.maximum(jnp.round(drawn), 0)
        at_least = jnp.where(count > 0, jax.nn.sigmoid((pool.likely - count + 0.5) / pool.scales), 1)
        chance = jnp.mean(at_least - jax.nn.sigmoid((pool.likely - count - 0.5) / pool.scales))
        log_weights += count * jnp.log(self.gap.length) - gammaln(count + 1) - jnp.log(jnp.maximum(chance, 1e-7))
        count = count.astype(int)
        return path._replace(next_jump=self._next_jump(zero, count), jumps_left=count, log_weights=log_weights)

    def _coefficients(self, path: _Path, until: Array) -> tuple[Array, Array, Array]:
        """Over a step: the models' moves by drift, the covariance in a unit of time, and the models' expected jumps."""
        dynamics = self.models.dynamics
        length = (until - path.elapsed) * self.gap.length
        t = self._time(path.elapsed + self.draw.phase * (until - path.elapsed))
        covariance = dynamics.covariance(t, dynamics.boundary.off_roots(path.x, length))
        expected = jnp.zeros_like(path.log_weights)
        if self.pool is not None:
            expected = length * jnp.sum(self.models.rates(t, path.x) * self.pool.overlaps, axis=1)
        return length * self.models.drifts(t, path.x), covariance, expected

    def _flow_error(self, path: _Path, until: Array, after: Array, covariance: Array) -> Float[Array, " d"]:
        """The error of a step in the coordinates that have no noise."""
        if not self.models.dynamics.degenerate:
            return jnp.zeros_like(after)
        bend = self.models.drifts(self._time(until), after) - self.models.drifts(self._time(path.elapsed), path.x)
        error = (until - path.elapsed) * self.gap.length * jnp.abs(bend[0]) / 2
        return jax.lax.stop_gradient(jnp.where(jnp.diag(covariance) == 0, error, 0))

    def _next_node(self, path: _Path) -> Array:
        return (jnp.floor(path.elapsed * self.steps + 1e-3) + 1) / self.steps

    def _diffused(self, path: _Path) -> _Path:
        """After one step, which ends at the next node or the next jump."""
        until = self._next_node(path)
        until = jnp.where((path.next_jump < until + 1e-3 / self.steps) | (until >= 1), path.next_jump, until)
        share = jnp.maximum(until - path.elapsed, 1e-9)
        moves, covariance, expected = self._coefficients(path, path.elapsed + share)
        move = jnp.mean(moves, axis=0)
        root = semidefinite_root(covariance) * jnp.sqrt(share * self.gap.length)

        rest = jnp.maximum(1 - path.elapsed, share)
        miss = self.gap.end - path.x - move * rest / share
        spread = covariance * rest * self.gap.length
        if self.pool is not None:
            miss -= path.jumps_left * self.pool.mean
            # A jump may raise the volatility, and a guide that is too tight gives wild weights.
            later = rest * self.gap.length * self.pool.final_covariance
            spread += path.jumps_left * (self.pool.covariance + later)
        whitening = _whitening(spread, path.blur + self.gap.rounding(jnp.zeros_like(move)))
        gains = product(whitening, root)
        deviations = jnp.sqrt(jnp.maximum(1 - jnp.sum(gains**2, axis=0), 1e-4))
        normal = self.draw.sign * jr.normal(jr.fold_in(self.draw.key, path.steps), move.shape, move.dtype)
        noise = product(product(whitening, miss), gains) + deviations * normal

        controls = product(moves - move, inverse_of_root(root).T)
        log_ratio = jnp.sum((normal**2 - noise**2) / 2 + jnp.log(deviations))
        log_ratios = log_ratio + jnp.sum(controls * (noise - controls / 2), axis=1) - expected
        after = self.models.dynamics.boundary.reflected(path.x + move + product(root, noise))
        return path._replace(
            x=after,
            elapsed=until,
            steps=path.steps + 1,
            blur=path.blur + self._flow_error(path, until, after, covariance),
            log_weights=path.log_weights + log_ratios,
        )

    def _jumped(self, path: _Path, cell: Array, chance: Array) -> _Path:
        """After a jump whose size lies in this cell, which was drawn with this chance."""
        assert self.pool is not None
        models = self.models
        dynamics = models.dynamics
        t = self._time(path.elapsed)
        owner = jnp.asarray(models.owners)[cell]
        ends = models.changes_in(t, path.x, cell)
        after = path.x + jnp.mean(ends, axis=0)
        log_ratios = safe_log(models.rates(t, path.x)[:, owner] * self.pool.masses[:, cell]) - jnp.log(chance)
        is_inside = dynamics.boundary.holds(after)
        return path._replace(
            x=jnp.where(is_inside, dynamics.boundary.clipped(after), path.x),
            next_jump=self._next_jump(path.elapsed, path.jumps_left - 1),
            jumps_left=path.jumps_left - 1,
            blur=jnp.hypot(path.blur, jax.lax.stop_gradient(ends[1] - ends[0]) / 2),
            log_weights=path.log_weights + jnp.where(is_inside, log_ratios, IMPOSSIBLE),
        )

    def _drawn(self, path: _Path, cumulative: Float[Array, " cells"]) -> Int[Array, ""]:
        position = (1 - self._uniform(path.jumps_left, 1)) * cumulative[-1]
        return jnp.minimum(jnp.searchsorted(cumulative, position), cumulative.size - 1)

    def _closed(self, path: _Path, pool: Pool) -> _Path:
        """After the last jump. Its law has fat tails around the size that closes the gap, which is only estimated."""
        t = self._time(path.elapsed)
        rest = (1 - path.elapsed) * self.gap.length
        halfway = self.gap.end - rest / 2 * jnp.mean(self.models.drifts(self._time(1.0), self.gap.end), axis=0)
        drift = jnp.mean(self.models.drifts(t + rest / 2, halfway), axis=0)
        low, high = self.models.changes(t, path.x)
        variances = rest * jnp.diag(self.models.dynamics.covariance(t, self.gap.end))
        variances += (path.blur + self.gap.rounding(drift)) ** 2 + (high - low) ** 2 / 4
        squares = jnp.minimum((self.gap.end - rest * drift - path.x - (low + high) / 2) ** 2 / variances, 1e9)
        narrowness = jnp.prod(jax.lax.rsqrt(variances / jnp.min(variances, axis=0)), axis=1)
        closeness = (1 + jnp.min(jnp.sum(squares, axis=1)) / 8) / (1 + jnp.sum(squares, axis=1) / 8)
        chances = jax.lax.stop_gradient(pool.chances * narrowness * closeness**4)
        chances = 0.95 * chances / jnp.maximum(jnp.sum(chances), 1e-30) + 0.05 * pool.chances
        cumulative = jnp.cumsum(chances)
        cell = self._drawn(path, cumulative)
        return self._jumped(path, cell, jnp.maximum(chances[cell] / cumulative[-1], 1e-30))

    def _event(self, path: _Path) -> _Path:
        path = self._diffused(path)
        pool = self.pool
        if pool is None:
            return path
        cell = self._drawn(path, pool.cumulative)
        is_due = (path.elapsed >= path.next_jump) & (path.jumps_left > 1)
        return _chosen(is_due, self._jumped(path, cell, jnp.maximum(pool.chances[cell], 1e-30)), path)

    def _run(self, path: _Path) -> _Path:
        """Up to the last jump or, if none is left, to the last step."""

        def go_on(path: _Path) -> Bool[Array, ""]:
            is_early = (path.jumps_left > 1) | (path.elapsed < path.next_jump)
            return jnp.where(path.jumps_left > 0, is_early, self._next_node(path) < 1 - 0.5 / self.steps)

        kind = "bounded" if self.differentiable else "lax"
        return eqxi.while_loop(go_on, self._event, path, max_steps=_MOST_EVENTS, kind=kind, base=64)

    def _landed(self, path: _Path) -> Float[Array, " models"]:
        """The log weights, with the density of the last step."""
        one = jnp.ones_like(path.elapsed)
        moves, covariance, expected = self._coefficients(path, one)
        move = jnp.mean(moves, axis=0)
        rest = jnp.maximum(1 - path.elapsed, 1e-9) * self.gap.length
        blur = path.blur + self._flow_error(path, one, path.x + move, covariance) + self.gap.rounding(move / rest)
        whitening = _whitening(covariance * rest, blur)
        images, possible = self.models.dynamics.boundary.moves(path.x, self.gap.end)
        noises = jnp.clip(product(images - move, whitening.T), -1e9, 1e9)
        controls = product(moves - move, whitening.T)
        # The part that the models share is kept apart, so that their differences keep their digits.
        shared = jnp.where(possible, -jnp.sum(noises**2, axis=1) / 2, IMPOSSIBLE)
        own = product(controls, noises.T) - jnp.sum(controls**2, axis=1, keepdims=True) / 2
        greatest = jax.lax.stop_gradient(jnp.max(shared))
        found = jax.nn.logsumexp(shared - greatest + own, axis=1) - expected + path.log_weights
        found += greatest + jnp.sum(safe_log(jnp.diag(whitening)))
        is_silent = jnp.diag(covariance) * rest <= blur**2
        unexplained = jnp.sum(((images[0] - move) / blur) ** 2, where=is_silent) > UNEXPLAINED * move.size
        return jnp.where((unexplained & bool(self.models.dynamics.jumps)) | (path.jumps_left > 0), IMPOSSIBLE, found)

    def log_weights(self) -> Float[Array, " models"]:
        """The logarithms of unbiased estimates of each model's transition density, under Euler's rule."""
        path = self._start()
        if self.pool is not None:
            path = self._run(path)
            path = _chosen(path.jumps_left == 1, self._closed(path, self.pool), path)
        found = self._landed(self._run(path))
        return jnp.where(jnp.isnan(found), np.float32(IMPOSSIBLE), found)


def _chosen(condition: Bool[Array, ""], if_true: _Path, if_false: _Path) -> _Path:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true, if_false)
