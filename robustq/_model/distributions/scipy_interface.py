"""One view of SciPy's two interfaces to a law: frozen `rv_generic`s, and random variables."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

Function = Callable[[Any], np.ndarray]

# The atoms of a discrete law are listed up to so many on each side of its median.
_MOST_ATOMS = 2**16


class ScipyLaw(NamedTuple):
    """A SciPy law's functions, under the names of its older interface."""

    ppf: Function
    isf: Function
    cdf: Function
    sf: Function
    ends: tuple[float, float]
    pmf: Function | None  # None for a continuous law.
    listed: tuple[np.ndarray, np.ndarray] | None  # The atoms and masses, if the law has a list.

    @classmethod
    def of(cls, law: Any) -> "ScipyLaw":
        """`ValueError` unless `law` is one law with all its parameters given, and valid."""
        new = hasattr(law, "icdf")
        names = ("icdf", "iccdf", "cdf", "ccdf") if new else ("ppf", "isf", "cdf", "sf")
        try:
            with quietly():
                low, high = (np.asarray(end, float).item() for end in law.support())
        except (TypeError, ValueError):
            low = high = np.nan
        if not low <= high:
            raise ValueError(
                f"a SciPy law needs one valid number for each parameter, as in "
                f"scipy.stats.gamma(2, scale=5); got {law!r:.80}"
            )
        # In the newer interface a continuous law has a `pmf` too.
        discrete = any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__)
        pmf = getattr(law, "pmf", None) if discrete or not new else None
        family = getattr(law, "dist", law)
        listed = (family.xk + (low - family.xk[0]), family.pk) if hasattr(family, "xk") else None
        ppf, isf, cdf, sf = (getattr(law, name) for name in names)
        return cls(ppf, isf, cdf, sf, (low, high), pmf, listed)

    def at_scores(self, z: np.ndarray) -> np.ndarray:
        """The quantiles at the rising scores `z`, each from its nearer tail."""
        from scipy.special import ndtr  # Slow to import, and needed only with a SciPy law.

        with quietly():
            return np.concatenate([self.ppf(ndtr(z[z <= 0])), self.isf(ndtr(-z[z > 0]))])

    def atoms(self, rarest: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A discrete law's atoms that are likelier than `rarest`, and the probability on each side.

        The probabilities, below and above, are for each gap: before, between and after the atoms.
        """
        assert self.pmf is not None
        with quietly():
            if self.listed is not None:
                values, masses = self.listed
            else:
                values = self.ppf(0.5) + np.arange(-_MOST_ATOMS, _MOST_ATOMS + 1.0)
                values = values[(values >= self.ends[0]) & (values <= self.ends[1])]
                masses = self.pmf(values)
            kept = masses > rarest
            # A tail beyond the list is asked of SciPy only if it is more than rounding.
            below = self.cdf(values[0] - 1) if kept[0] and self.listed is None else 0.0
            above = self.sf(values[-1]) if kept[-1] and self.listed is None else 0.0
        values, masses = values[kept].astype(float), masses[kept]
        return values, np.cumsum(np.r_[below, masses]), np.cumsum(np.r_[above, masses[::-1]])[::-1]


def is_scipy_law(value: Any) -> bool:
    """Whether `value` has the methods of a law in either of SciPy's interfaces."""
    interfaces = (("ppf", "isf", "cdf", "sf"), ("icdf", "iccdf", "cdf", "ccdf"))
    return any(all(hasattr(value, name) for name in (*names, "support")) for names in interfaces)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """SciPy warns of overflow in far tails. Its results there are checked instead."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield
