"""Problems that once failed, and a seeded subset of the benchmark of reliability."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

import robustq as rq
from benchmarks import reliability
from benchmarks.random_problems import STRUCTURES

MARKET = rq.BlackScholes(0.02, 0.25, 1.0, sigma=0.2)
QUICK = ("exponential uniform stock", "power from_zero stock", "power uniform stock")


def losses(law):
    table = rq.Tabulated.from_scipy(law)
    return rq.Tabulated(table.probabilities, -table.values[::-1])


def assert_optimal(case):
    verdict = reliability.judge(case, seed=0)
    assert verdict.status == rq.Status.SUCCESS
    assert not verdict.is_false, verdict.errors


def marked(structure):
    return pytest.param(structure, marks=[] if structure in QUICK else [pytest.mark.slow])


@pytest.mark.parametrize("structure", [marked(structure) for structure in STRUCTURES])
def test_random_problems(structure):
    verdicts = list(reliability.verdicts(structure, range(40)))
    assert len(verdicts) > 30
    assert [each for each in verdicts if each.is_false or each.status != rq.Status.SUCCESS] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "seeds"),
    [
        ("power uniform long leverage shortfall", [7, 45, 100, 134, 190, 224, 1771, 2213]),
        ("power table stock shortfall", [146, 560, 879, 1171]),
        ("exponential atoms stock leverage var", [165, 900]),
    ],
)
def test_hard_problems(structure, seeds):
    """Junctions that slide to and fro, ramps within one link, and wealth next to the pole."""
    for seed in seeds:
        assert_optimal(reliability.feasible(structure, seed))


@pytest.mark.parametrize("change", [{"alpha": 0.26}, {"theta": 0.251}, {"x": 1.001}])
def test_the_check_rejects_the_optimum_of_a_neighbour(change, monkeypatch):
    case = rq.Problem(rq.Power(3.0), rq.Uniform(0.0, 1.0), MARKET, 0.25, 1.0)
    neighbour = rq.solve(case.replace(**change))
    monkeypatch.setattr(rq, "solve", lambda *_, **__: neighbour)
    assert reliability.judge(case, seed=0).is_false


def test_an_optimist_whose_claim_starts_at_zero():
    solution = rq.solve(rq.Problem(rq.Power(3.0), rq.Uniform(0.0, 1.0), MARKET, 1.0, 1.0))
    z = np.linspace(-10, 10, 2**18)
    rho, mass = np.exp(-0.02 - 0.25**2 / 2 - 0.25 * z), stats.norm.pdf(z) * (z[1] - z[0])
    claim = stats.norm.sf(z)

    def wealth(multiplier):  # The free curve rises, so it is the optimum wherever it is positive.
        return np.maximum((multiplier * rho) ** (-1 / 3) - claim, 0)

    best = wealth(brentq(lambda multiplier: mass @ (rho * wealth(multiplier)) - 1, 0.01, 10))
    wanted = (mass @ (best + claim) ** -2) ** -0.5
    assert solution.certainty_equivalent == pytest.approx(wanted, rel=1e-9)


@pytest.mark.slow
def test_a_slack_shortfall_beside_value_at_risk():
    utility = rq.WeightedExponential(
        [3.112370305069954, 8.68410402093605], [1.5484258807554961e-07, 2.628020993326458e-07]
    )
    claim = rq.Empirical(
        -np.array(
            [0, 1556015.3338829, 11710420.919704, 4551756.13129, 4936733.192945, 9039658.22064]
        ),
        [
            0.058169336132,
            0.022285679956,
            0.038987689702,
            0.0199559499,
            0.003398952469,
            0.249071112808,
        ],
    )
    limits = [
        rq.ExpectedShortfall(0.013414697690357438, 22395421.55489539),
        rq.ValueAtRisk(0.062165126228045355, 38401006.10462277),
    ]
    market = rq.BlackScholes(0.002458411706909386, 0.14134060267038603, 32.16768092592141, 0.2)
    case = rq.Problem(utility, claim, market, 0.6232049250124427, 46525457.70577064, limits)
    assert rq.solve(case).certainty_equivalent == pytest.approx(44_897_150, rel=1e-6)
    assert_optimal(case)


@pytest.mark.slow
def test_power_utility_with_a_tabulated_loss_and_a_shortfall():
    case = rq.Problem(
        rq.Power(0.9004442837215303),
        losses(stats.gamma(1.6170502636184687, scale=18945.42294988287)),
        rq.BlackScholes(0.023010959067816333, 0.1785450674324959, 11.667358844765035, 0.2),
        0.15602537886634266,
        965131.5702548863,
        [rq.ExpectedShortfall(0.02982227577810898, 468276.80471751385)],
    )
    assert_optimal(case)


@pytest.mark.parametrize("gamma", [2.0, 2.5, 6.0])
def test_a_worst_case_that_diverges_is_infinite(gamma):
    solution = rq.solve(rq.Problem(rq.Power(gamma), rq.Uniform(0.0, 5.0), MARKET, 1.0, 1.0))
    assert solution.worst_case == -np.inf
    assert solution.value == solution.best_case > -np.inf


def test_a_worst_case_that_converges_is_the_integral():
    solution = rq.solve(rq.Problem(rq.Power(1.5), rq.Uniform(0.0, 5.0), MARKET, 1.0, 1.0))
    z = np.linspace(-20, 8, 2**16)
    p = stats.norm.cdf(z)
    terms = -2 * (np.asarray(solution.quantile(p)) + 5 * p) ** -0.5 * stats.norm.pdf(z)
    assert solution.worst_case == pytest.approx(np.trapezoid(terms, z), rel=1e-6)


@pytest.mark.slow
def test_a_value_that_rests_on_the_end_of_a_table_is_warned_of():
    utility = rq.WeightedExponential([2.0], [0.02])
    with pytest.warns(UserWarning, match=r"100% of the value .* where the claim's data stops.*Net"):
        rq.solve(rq.Problem(utility, losses(stats.lognorm(1, scale=10)), MARKET, 0.25, 100.0))
    # Warnings are errors here, so this also says that a light tail raises none.
    assert rq.solve(
        rq.Problem(utility, losses(stats.gamma(2, scale=10)), MARKET, 0.25, 100.0)
    ).success


@pytest.mark.slow
def test_the_slack_on_a_flat_that_ends_on_a_node():
    limits = [rq.Floor(0), rq.ValueAtRisk(0.1, 0), rq.ValueAtRisk(0.2, 0), rq.Cap(1e9)]
    case = rq.Problem(rq.Power(1.0), rq.Uniform(-1, 0.5), MARKET, 0.0, 1.3, limits)
    solution = rq.solve(case)

    def loss(z):
        p = stats.norm.cdf(z)
        price = float(solution.multiplier) * np.exp(-0.02 - 0.25**2 / 2 - 0.25 * z)
        return (price - 1 / (float(solution.quantile(p)) - 1 + 1.5 * p)) * stats.norm.pdf(z)

    wanted = quad(loss, 0, 7, epsabs=1e-7, limit=200)[0]
    assert wanted > 1e-3
    assert solution.slack(0.5) == pytest.approx(wanted, rel=1e-4)
    # An optimist leaves the worst states empty, so there even a floor of zero has a price.
    optimist = case.replace(alpha=1, low=0, high=5)
    gain = (
        rq.solve(optimist).value
        - rq.solve(optimist.replace(**{"constraints.0.wealth": 1e-6})).value
    )
    assert rq.solve(optimist).shadow_prices[0] == pytest.approx(float(gain) / 1e-6, rel=1e-3)
