"""Every public name has an example in its docstring, and the example prints what it says."""

import doctest

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import robustq as rq

PUBLIC = {name: getattr(rq, name) for name in rq.__all__} | {
    f"plot.{name}": getattr(rq.plot, name) for name in rq.plot.__all__
}


def base_case():
    """The `problem` that examples speak of. They share it so that they share compiled code."""
    utility = rq.WeightedExponential(weights=[950, 950], gammas=[0.010, 0.012])
    market = rq.BlackScholes(r=0.02, theta=0.25, T=1, sigma=0.2)
    return rq.Problem(utility, rq.Uniform(low=0, high=2), market, alpha=0.25, x=7.66)


# These examples have structures that no quick test compiles.
SLOW = ("best_mix", "Cap", "Compound", "Correlation")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.slow) if n in SLOW else n for n in PUBLIC]
)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"rq": rq, "jax": jax, "jnp": jnp, "np": np, "problem": base_case()}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        for example in doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs=names):
            runner.run(example)
    assert runner.tries > 0, "it has no example"
    assert runner.failures == 0
