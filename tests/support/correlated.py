"""Problems with a range of correlation. They have the structures of the reference cases."""

import robustq as rq

MARKET = rq.BlackScholes(r=0.02, theta=0.25, T=1)


def uniform(worst=0.6, best=-0.3, **changes):
    utility = rq.WeightedExponential([200, 3600], [0.0008, 0.08])
    dependence = rq.Correlation(worst, best)
    return rq.Problem(utility, rq.Uniform(0, 20), MARKET, 0.25, 15.17, (), dependence).replace(
        **changes
    )


def lottery(worst=0.9, best=0.0, **changes):
    utility = rq.WeightedExponential([0.5, 0.5], [1, 2])
    claim = rq.Empirical([0, 1, 5], [0.7, 0.25, 0.05])
    dependence = rq.Correlation(worst, best)
    return rq.Problem(utility, claim, MARKET, 0.35, 1, (), dependence).replace(**changes)
