"""The problem as one would build it by hand: a step function on cells, in CVXPY or CasADi."""

import statistics
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

import robustq as rq
from robustq._model.constraints import needs_split


class Cells(NamedTuple):
    """Cells in p, and the problem's data on them."""

    edges: np.ndarray  # Scores, from -inf to inf.
    centres: np.ndarray  # Each cell's mean score.
    mass: np.ndarray
    price: np.ndarray
    worst: np.ndarray
    best: np.ndarray
    floor: np.ndarray
    cap: float
    averages: list[tuple[np.ndarray, float]]  # weights @ q ≥ least
    growth: np.ndarray | None  # q[1:] ≤ growth · q[:-1], under a limit on leverage.


class Answer(NamedTuple):
    """A peer's optimum, and the seconds that its solver took."""

    cells: Cells
    q: np.ndarray
    multiplier: float
    value: float
    seconds: float

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return np.interp(ndtri(p), self.cells.centres, self.q)


def _between(edges: np.ndarray) -> np.ndarray:
    """The standard normal mass between edges, each from its nearer tail."""
    return np.where(edges[1:] <= 0, np.diff(ndtr(edges)), -np.diff(ndtr(-edges)))


def _even_scores(count: int) -> np.ndarray:
    """The inner edges of `count` cells. Further out, IPOPT's tolerance would see nothing."""
    return np.linspace(-5, 5, count - 1)


def discretise(problem: rq.Problem, scores: np.ndarray) -> Cells:
    """Cells with edges on `scores` and on the data's jumps, for a lognormal kernel."""
    kernel, claim = problem.market.kernel(), problem.claim.prepared()
    assert isinstance(kernel, rq.LogNormal)
    mu, sigma = float(kernel.mu), float(kernel.sigma)
    assert problem.dependence is None
    assert not any(map(needs_split, problem.constraints))
    asked = problem.restrictions()
    floors = [each.floor for each in asked if each.floor is not None]
    averages = [each.average for each in asked if each.average is not None]
    laws = [claim, *floors, *(average.weight for average in averages)]
    jumps = [np.asarray(law.breaks()) for law in laws if law.breaks() is not None]
    jumps += [] if claim.breaks() is None else [-np.asarray(claim.breaks())]
    inner = np.concatenate([scores, *jumps])
    edges = np.unique(np.r_[-np.inf, inner.round(12), np.inf])
    mass = _between(edges)
    centres = -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) / mass
    centres = np.clip(centres, edges[:-1] + 1e-13, edges[1:] - 1e-13)

    def on_cells(law: rq.AbstractDistribution, sign: int = 1) -> np.ndarray:
        return np.asarray(law.at_score(jnp.asarray(sign * centres)))

    floor, growth = np.max([np.zeros_like(mass), *map(on_cells, floors)], axis=0), None
    if rates := [float(each.max_growth) for each in asked if each.max_growth is not None]:
        growth = np.exp(min(rates) * np.diff(centres))
        # Q cannot jump, so it must reach a step of a floor at the cell's edge, and not its centre.
        steps = np.max([0 * mass, *(on_cells(law) for law in floors if law.is_stepwise())], axis=0)
        on_ramp = steps[1:] * np.exp(min(rates) * (centres[:-1] - edges[1:-1]))
        floor[:-1] = np.maximum(floor[:-1], on_ramp)

    return Cells(
        edges,
        centres,
        mass,
        np.exp(mu + sigma**2 / 2) * _between(edges + sigma),
        on_cells(claim),
        on_cells(claim, -1),
        floor,
        min((float(each.cap) for each in asked if each.cap is not None), default=np.inf),
        [(mass * on_cells(average.weight), float(average.least)) for average in averages],
        growth,
    )


def exponential_terms(problem: rq.Problem, cells: Cells) -> list[tuple[float, np.ndarray]]:
    """Pairs (γ, c) with objective -Σ c · exp(-γ q): the claim is folded into the coefficients."""
    utility, alpha = problem.utility, float(problem.alpha)
    assert isinstance(utility, rq.WeightedExponential)
    return [
        (
            g,
            w
            * cells.mass
            * ((1 - alpha) * np.exp(-g * cells.worst) + alpha * np.exp(-g * cells.best)),
        )
        for w, g in zip(utility.weights.tolist(), utility.gammas.tolist(), strict=True)
    ]


def clarabel(problem: rq.Problem, count: int = 1024) -> Callable[[], Answer]:
    """Build the CVXPY model, for exponential utility. Only Clarabel's own time is counted."""
    import cvxpy as cp

    cells = discretise(problem, _even_scores(count))
    q = cp.Variable(cells.mass.size)
    budget = cells.price @ q <= float(problem.x)
    rows = [budget, cp.diff(q) >= 0, q >= cells.floor if cells.floor.any() else q[0] >= 0]
    rows += [q[-1] <= cells.cap] if np.isfinite(cells.cap) else []
    rows += [weights @ q >= least for weights, least in cells.averages]
    rows += [] if cells.growth is None else [q[1:] <= cp.multiply(cells.growth, q[:-1])]
    loss = sum(c @ cp.exp(-gamma * q) for gamma, c in exponential_terms(problem, cells))
    model = cp.Problem(cp.Minimize(loss), rows)

    def run() -> Answer:
        with warnings.catch_warnings():  # The error is measured, so the warning adds nothing.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # A solver that CVXPY reuses can take twice as long as a new one.
            # Without equilibration it is a quarter faster, and no less exact. On a sample it may
            # stall, and its last iterate is then its answer.
            model.solve(
                solver=cp.CLARABEL, warm_start=False, equilibrate_enable=False, accept_unknown=True
            )
        if q.value is None:
            raise RuntimeError(f"Clarabel ended with status {model.status}")
        seconds = model.solver_stats.solve_time
        return Answer(cells, q.value, float(budget.dual_value), -float(model.value), seconds)

    return run


def ipopt(problem: rq.Problem, count: int = 1024, tolerance: float = 1e-8) -> Callable[[], Answer]:
    """Build the CasADi model, with exact sparse derivatives. Only IPOPT's run is counted."""
    import casadi as ca

    cells = discretise(problem, _even_scores(count))
    size, x, alpha = cells.mass.size, float(problem.x), float(problem.alpha)
    q, floor, scaling = ca.SX.sym("q", size), cells.floor, 1.0
    if isinstance(problem.utility, rq.Power):
        power = 1 - float(problem.utility.gamma)
        scaling = x**-power  # IPOPT's tolerance is absolute, and such a utility can be tiny.
        floor = np.maximum(floor, -float(problem.claim.quantile(0.0)))
        worst, best = (
            ca.log(q + claim) if power == 0 else (q + claim) ** power / power
            for claim in (cells.worst, cells.best)
        )
        loss = -ca.dot(cells.mass, (1 - alpha) * worst + alpha * best)
    else:
        loss = sum(ca.dot(c, ca.exp(-gamma * q)) for gamma, c in exponential_terms(problem, cells))
    rows = [ca.dot(cells.price, q), ca.diff(q), *(ca.dot(w, q) for w, _ in cells.averages)]
    lower = np.r_[-np.inf, np.zeros(size - 1), [least for _, least in cells.averages]]
    if cells.growth is not None:
        rows.append(ca.DM(cells.growth) * q[:-1] - q[1:])
        lower = np.r_[lower, np.zeros(size - 1)]
    options = {
        "print_level": 0,
        "sb": "yes",
        "tol": tolerance,
        "obj_scaling_factor": scaling,
        "mu_strategy": "adaptive",
        "jac_c_constant": "yes",
        "jac_d_constant": "yes",
        "bound_relax_factor": 0,
    }
    model = {"x": q, "f": loss, "g": ca.vertcat(*rows)}
    solver = ca.nlpsol("solver", "ipopt", model, {"ipopt": options, "print_time": False})
    # Monotonicity makes a bound redundant wherever the floor does not rise.
    bounds = np.where(np.diff(floor, prepend=-np.inf) > 0, floor, -np.inf)
    arguments = {
        "x0": floor + x * np.linspace(0.1, 0.9, size),
        "lbx": bounds,
        "ubx": np.r_[np.full(size - 1, np.inf), cells.cap],
        "lbg": lower,
        "ubg": np.r_[x, np.full(lower.size - 1, np.inf)],
    }

    def run() -> Answer:
        start = time.perf_counter()
        found = solver(**arguments)
        seconds = time.perf_counter() - start
        if not solver.stats()["success"]:
            raise RuntimeError(f"IPOPT ended with status {solver.stats()['return_status']}")
        optimum = np.asarray(found["x"]).ravel()
        return Answer(cells, optimum, float(found["lam_g"][0]), -float(found["f"]), seconds)

    return run


PEERS = {"CVXPY + Clarabel": clarabel, "CasADi + IPOPT": ipopt}


def median_run(run: Callable[[], Answer], repeats: int) -> Answer:
    """The last of `repeats` answers, with the median of their times."""
    answers = [run() for _ in range(repeats)]
    return answers[-1]._replace(seconds=statistics.median(each.seconds for each in answers))
