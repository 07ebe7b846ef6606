"""The few problem structures that the tests of trading share."""

import numpy as np
from reference import problem

import robustq as rq

# Two stocks whose coefficients change at 0.7, in a horizon of 2.
R = np.array([0.01, 0.04])
B = np.array([[0.06, 0.02], [0.07, 0.11]])
SIGMA = np.array([[[0.2, 0.05], [0.1, 0.25]], [[0.15, 0], [-0.05, 0.3]]])


def one_stock(**changes):
    """The paper's base case, under a Value-at-Risk constraint that asks nothing unless changed."""
    return problem("var").replace(**{"sigma": 0.2, "wealth": 0} | changes)


def merton(**changes):
    market = rq.MultiAsset(R, B, SIGMA, 2, [0.7])
    return rq.Problem(rq.Power(3), rq.Constant(0), market, 0.5, 10).replace(**changes)


def merton_shares(period, gamma=3):
    return np.linalg.solve(SIGMA[period] @ SIGMA[period].T, B[period] - R[period]) / gamma


def strategy_for(problem):
    return rq.replicate(rq.solve(problem))


def limited(**changes):
    """A power investor under a limit on leverage, in three stocks; one is best sold short."""
    sigma = [[0.2, 0, 0], [0.18, 0.173494, 0], [0.05, 0.034583, 0.137128]]
    market = rq.MultiAsset(0.02, [0.09, 0.05, 0.06], sigma, 1, long_only=True, mix=[1, 1, 1])
    problem = rq.Problem(rq.Power(2), rq.Constant(0), market, 0, 100, [rq.Leverage(1)])
    return problem.replace(**changes)
