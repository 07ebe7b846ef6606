"""Value-at-Risk on total wealth, as the best of a family of ordinary Value-at-Risk problems.

By Makarov's bound, P(X + ϑ < wealth) ≤ level under every dependence exactly when

    P(X < W(u)) ≤ u,    W(u) = wealth - Qϑ⁺(level - u),    for some u from 0 to level.

This u is the *split*: the part of `level` that the portfolio takes, leaving the rest to the claim.
A greater split frees more states of the floor W(u), and raises it in the others. The value need not
be concave in u, and some splits are infeasible.

- `family` turns a split into an ordinary problem, and lists the splits worth trying.
- `bounds` says what an untried split could be worth, given those tried.
- `proposals` picks the next split, and `search` tries them until none is left.
- `derivatives` lets the best split move with the problem's parameters.
- `optimum` is the solver's `search` and `finish` for such a problem.
- `inference` finds the split that a given payoff uses.
"""
