"""The split that a given payoff meets best, which is where Q(u+) - W(u) is greatest.

The payoff meets a total Value-at-Risk exactly when that margin is not negative. Q and W both rise,
so between two splits the margin is at most Q at the greater less W at the lesser. The intervals
with the highest such bounds are divided again and again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.problem import Problem
from ..._xla.compiled import compiled
from .family import Family, PerLimit, Split, at_split

# Each round divides so many intervals into so many parts. Eight take a logit from ±32 to 4e-12.
_INTERVALS, _PARTS, _ROUNDS, _FARTHEST_LOGIT = 16, 31, 8, 32


class _Choice(NamedTuple):
    """For each limit, the split with the greatest margin so far."""

    chance: PerLimit
    floor: PerLimit
    margin: PerLimit


class _Round(NamedTuple):
    """The splits to look at next, and the probabilities at which Q is needed for that."""

    choice: _Choice
    splits: Split
    p: Float[Array, " points"]


def at_split_of(problem: Problem, quantile: Callable[[Array], Array]) -> Problem:
    """`problem`, with each total `ValueAtRisk` as the ordinary one that `quantile` meets best."""
    family, state = _start(problem)
    for number in range(1 if family.is_discrete else 1 + _ROUNDS):
        state = _advance(family, state, quantile(state.p), is_first=number == 0)
    return at_split(problem, state.choice.chance, state.choice.floor)


@compiled(quick=True)
def _start(problem: Problem) -> tuple[Family, _Round]:
    family = Family.of(problem)
    splits = family.candidates()[0]
    nothing = _Choice(splits.chance[0], splits.floor[0], jnp.full_like(family.level, -jnp.inf))
    return family, _round(nothing, splits)


@compiled(quick=True)
def _advance(family: Family, state: _Round, q: Float[Array, " points"], is_first: bool) -> _Round:
    """Take in Q at the last round's splits, and divide the most promising intervals."""
    splits, limits = state.splits, family.level.size
    q = jnp.broadcast_to(q, state.p.shape).reshape(splits.chance.shape)
    margins = q - splits.floor
    best = jnp.argmax(jnp.where(jnp.isnan(margins), -jnp.inf, margins), axis=0), np.arange(limits)
    choice = jax.tree.map(
        lambda new, old: jnp.where(margins[best] > state.choice.margin, new, old),
        _Choice(splits.chance[best], splits.floor[best], margins[best]),
        state.choice,
    )

    if is_first:
        edges = np.linspace(-_FARTHEST_LOGIT, _FARTHEST_LOGIT, _INTERVALS + 1, dtype=q.dtype)
        low, high = (jnp.tile(ends[:, None], limits) for ends in (edges[:-1], edges[1:]))
    else:
        logit, q, floor = (
            a.reshape(_INTERVALS, -1, limits) for a in (splits.logit, q, splits.floor)
        )
        bounds = (q[:, 1:] - floor[:, :-1]).reshape(-1, limits)
        kept = jax.lax.top_k(bounds.T, _INTERVALS)[1].T
        low, high = (
            jnp.take_along_axis(ends.reshape(-1, limits), kept, axis=0)
            for ends in (logit[:, :-1], logit[:, 1:])
        )
    way = np.linspace(0, 1, _PARTS + 1, dtype=q.dtype)[None, :, None]
    logits = low[:, None] + way * (high - low)[:, None]
    return _round(choice, family.split(logits.reshape(-1, limits)))


def _round(choice: _Choice, splits: Split) -> _Round:
    limits = jnp.finfo(splits.chance.dtype)
    # Far enough above u that the payoff's own rounding does not put it before a jump there.
    above = splits.chance * (1 + float(limits.eps) ** 0.7) + limits.tiny
    return _Round(choice, splits, above.ravel())
