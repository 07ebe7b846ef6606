"""The multiplier λ at which the optimal Q costs the budget, as the paper's Theorem 3.11 asks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..solution import Scalar
from .bracket import NEARLY_UNDERFLOWING, Bracket
from .flats import Flats, find_flats
from .free_curve import free_curve, is_between_bounds
from .integrator import Integral, count_edges, integrate
from .scan import Scan, ScanPoints
from .shot import ShootingProblem
from .system import HUGE, MAX_LOG_RATIO, Flag, Index, System, Vector

LOG_UNDERFLOW = -700.0
"""A kernel whose logarithm is below this is zero, as far as float64 can tell."""

# A budget this close to what a bound costs, relatively, differs from it by the quadrature's error.
_SAME_COST = 1e-12
# With nothing to spare, the first guess is made as if this share of the budget were.
_TOKEN_SURPLUS = 1e-6
# The free curve is found to 1e-16 of the risk tolerance, however little wealth there is. With this
# share of the risk tolerance in the unit of wealth, that noise stays well below every tolerance.
_RISK_TOLERANCE_IN_UNIT = 1e-5
# Integrals along Q count as small, and are judged absolutely, below this share of their usual size.
_SMALL_SHARE = 1e-2
# Until λ is bracketed, a step in log λ is at most this long. The limit grows each time it is met.
_FIRST_STEP_LIMIT, _STEP_LIMIT_GROWTH = 2.0, 4.0
# Steps that cross more of the bracket than this can go back and forth for ever.
_MAX_SHARE_OF_BRACKET = 0.9
# A relative change in log λ of a few hundred roundings, which the cost cannot be trusted to show.
_ROUNDING_OF_LOG_MULTIPLIER = 1e-13


class Affordability(NamedTuple):
    """How the budget compares with what the bounds cost. For a given λ there is no budget."""

    feasible: Flag
    only_cheapest: Flag  # It buys the cheapest payoff that the bounds allow, and no other.
    reaches_cap: Flag  # It buys the cap in every state.
    surplus: Scalar  # What is left after paying for the constant floors.
    bond_price: Scalar  # E[ρ], the price of a sure 1.
    sure_gain: Scalar  # What can be added to the cheapest payoff in every state.

    @classmethod
    def of(cls, system: System, x: Scalar | None, reach: Scalar) -> "Affordability":
        def slopes(z: Vector) -> Float[Array, "3 n"]:
            coefficients = system.at(z)
            payoffs = jnp.stack([jnp.ones_like(z), coefficients.floor, coefficients.least])
            return coefficients.price_density(z)[None] * payoffs

        # The lower tail need not be resolved more finely than the whole.
        scales = _SMALL_SHARE * jnp.append(1.0, jnp.full(2, system.floors.levels.max()))
        prices = integrate(slopes, -reach, reach, system.breaks, scales + NEARLY_UNDERFLOWING)
        bond_price, floor_cost, least_cost = prices.totals
        has_budget = x is not None
        x = least_cost + bond_price if x is None else x
        needed = jnp.maximum(system.floors.levels.max(), system.objective.least_top_wealth())
        feasible = (x >= least_cost * (1 - _SAME_COST)) & jnp.isfinite(least_cost)
        feasible &= (needed <= system.cap) | (system.cap == HUGE)
        reaches_cap = (x >= bond_price * system.cap * (1 - _SAME_COST)) & has_budget
        only_cheapest = (x <= least_cost * (1 + _SAME_COST)) & ~reaches_cap & has_budget
        spare = jnp.where(only_cheapest, _TOKEN_SURPLUS * (1 + least_cost), x - least_cost)
        return cls(
            feasible, only_cheapest, reaches_cap, x - floor_cost, bond_price, spare / bond_price
        )


class FirstGuess(NamedTuple):
    """Averages over the payoff that holds all spare money in bonds, weighted by price."""

    log_multiplier: Scalar
    wealth: Scalar
    unit: Scalar  # The amount against which errors in wealth are measured.

    @classmethod
    def of(cls, points: ScanPoints, affordability: Affordability) -> "FirstGuess":
        coefficients = points.coefficients
        price = coefficients.price_density(points.z) * jnp.diff(points.cell_end)
        payoff = coefficients.least + affordability.sure_gain
        log_ratio, aversion = coefficients.log_ratio(payoff, jnp.zeros(()))
        rows = jnp.stack([jnp.ones_like(price), log_ratio, payoff, 1 / aversion])
        sums = jnp.sum(jnp.where(jnp.isfinite(rows), rows * price[None], 0), axis=1)
        log_multiplier, wealth, risk_tolerance = sums[1:] / sums[0]
        return cls(log_multiplier, wealth, wealth + _RISK_TOLERANCE_IN_UNIT * risk_tolerance)


class CurveWithFlats(NamedTuple):
    """The optimal Q for one λ: the free curve of that λ, but for these flats."""

    log_multiplier: Scalar
    flats: Flats
    edges: Float[Array, " edges"]  # Of the steps that resolve Q, from -reach to reach.


class _Searching(NamedTuple):
    bracket: Bracket  # For log λ.
    step_limit: Scalar
    optimum: CurveWithFlats  # For the last λ that was tried.
    success: Flag
    done: Flag
    trials: Index


class MultiplierSearch(NamedTuple):
    """All that is fixed while λ is found."""

    system: System
    points: ScanPoints
    affordability: Affordability
    guess: FirstGuess

    def optimum(
        self, given: Scalar | None, tolerance: float, max_trials: Index
    ) -> tuple[CurveWithFlats, Flag, Index]:
        """The optimum for the budget or for a `given` log λ, its success, and the trials it took.

        This is Newton's method for log(cost above the floors / surplus) = 0, in log λ.
        """
        only_cheapest = self.affordability.only_cheapest

        def improve(state: _Searching) -> _Searching:
            log_multiplier = state.bracket.point
            scan = Scan.of(self.points, log_multiplier, self.guess.wealth)
            problem = ShootingProblem(self.system, self.points, scan, log_multiplier)
            flats, found = find_flats(problem, state.optimum.flats)
            along = self._integrate_along(flats, log_multiplier)
            cost, cost_decline, _ = along.totals
            excess = jnp.log(jnp.maximum(cost, 0) / self.affordability.surplus)
            # With nothing to spare, the answer is the least λ at which nothing is spent. The cost
            # has a kink there, so bisect.
            step = jnp.where(only_cheapest, jnp.nan, excess * cost / cost_decline)
            excess = jnp.where(only_cheapest, cost, excess)
            bracket, step_limit = _narrowed(state.bracket, excess, step, state.step_limit)
            # With little to spare, rounding alone may keep `excess` above the tolerance.
            rounding = _ROUNDING_OF_LOG_MULTIPLIER * (1 + jnp.abs(log_multiplier))
            closed = bracket.high - bracket.low < rounding
            met = closed | (jnp.abs(step) < rounding) | (jnp.abs(excess) < tolerance)
            # Bisection ends on the side where nothing is spent, which may take one more trial.
            was_closed = state.bracket.high - state.bracket.low < rounding
            done = jnp.where(only_cheapest, was_closed | (closed & (excess <= 0)), met)
            return _Searching(
                bracket=bracket._replace(point=jnp.where(closed, bracket.high, bracket.point)),
                step_limit=step_limit,
                optimum=CurveWithFlats(log_multiplier, flats, along.edges),
                success=found & along.success,
                done=done | jnp.isinf(log_multiplier) | (given is not None),
                trials=state.trials + 1,
            )

        start = self._start() if given is None else given
        flats = Flats.none(self.system)
        edges = jnp.zeros(count_edges(self.system.breaks.size + 2 * flats.end.size))
        first = _Searching(
            bracket=Bracket(jnp.full_like(start, -HUGE), start, jnp.full_like(start, HUGE)),
            step_limit=jnp.full_like(start, _FIRST_STEP_LIMIT),
            optimum=CurveWithFlats(start, flats, edges),
            success=self.affordability.feasible & ~jnp.isnan(start),
            done=jnp.array(False),
            trials=jnp.array(0),
        )
        last = jax.lax.while_loop(
            lambda state: state.success & ~state.done & (state.trials < max_trials), improve, first
        )
        return last.optimum, last.success & last.done, last.trials

    def _start(self) -> Scalar:
        """The first log λ to try. It is infinite, and final, if only that keeps Q on a bound."""
        coefficients = self.points.coefficients
        has_free_states = self.system.kernel.log_at_score(jnp.full(1, -jnp.inf))[0] < LOG_UNDERFLOW
        rests_on_pole = (coefficients.least > coefficients.floor).any()
        is_infinite = self.affordability.only_cheapest & (has_free_states | rests_on_pole)
        start = jnp.where(self.affordability.reaches_cap, -jnp.inf, self.guess.log_multiplier)
        return jnp.where(is_infinite, jnp.inf, start)

    def _integrate_along(self, flats: Flats, log_multiplier: Scalar) -> Integral:
        """Along Q: what it costs above the floors, how fast that falls with log λ, and H / λ.

        H is integrated so that the steps, which the results reuse, resolve the utility too.
        """
        system = self.system

        def slopes(z: Vector) -> Float[Array, "3 n"]:
            coefficients = system.at(z)
            free = free_curve(coefficients, log_multiplier, self.guess.wealth)
            wealth = flats.quantile(z, free)
            index, on_flat = flats.locate(z)
            q = system.clear_of_pole(wealth)
            log_ratio, aversion = coefficients.log_ratio(q, log_multiplier)
            risk_tolerance = jnp.where(is_between_bounds(free, coefficients), 1 / aversion, 0)
            risk_tolerance = jnp.where(on_flat, flats.risk_tolerance[index], risk_tolerance)
            ratio = jnp.exp(jnp.clip(log_ratio, -MAX_LOG_RATIO, MAX_LOG_RATIO))
            rows = jnp.stack([wealth - coefficients.floor, risk_tolerance, ratio])
            return coefficients.price_density(z)[None] * rows

        # The second integral only steers Newton's method, so its error does not count.
        sizes = self.affordability.bond_price * jnp.array([self.guess.unit, jnp.inf, 1])
        breaks = jnp.concatenate([system.breaks, flats.start, flats.end])
        reach = self.points.z[-1]
        return integrate(slopes, -reach, reach, breaks, _SMALL_SHARE * sizes)


def _narrowed(
    bracket: Bracket, excess: Scalar, step: Scalar, step_limit: Scalar
) -> tuple[Bracket, Scalar]:
    """The bracket for log λ after Newton's `step`, made safe, and the next limit on a step."""
    far_end = jnp.where(excess > 0, bracket.high, bracket.low)
    fits = jnp.abs(step) < _MAX_SHARE_OF_BRACKET * jnp.abs(far_end - bracket.point)
    is_limited = (jnp.abs(far_end) == HUGE) & ~(jnp.abs(step) < step_limit)
    longest = jnp.where(excess > 0, step_limit, -step_limit)
    step = jnp.where(is_limited, longest, jnp.where(fits, step, jnp.nan))
    next_limit = jnp.where(is_limited, _STEP_LIMIT_GROWTH * step_limit, step_limit)
    return bracket.narrowed(excess, step), next_limit
