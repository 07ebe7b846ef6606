"""The paper's ODE system (3.24), solved by shooting, as a check on the default solver.

With the slack G = H - λη of (3.18) and (3.19), the system reads

    min{Q′(p), G(p)} = 0,    G′(p) = V_x(Q(p), p) - λ Qρ(1-p),    G(1) = 0.

So either G = 0 and Q follows the *free curve*, on which V_x = λ Qρ(1-p), or G > 0 and Q is
constant, which we call a *flat*. Everything is a function of the score z = Φ⁻¹(p).

Read the modules in this order:

    system       the coefficients of the ODE; `scope` says which problems have such a system
    free_curve   the wealth at which G′ = 0
    scan         where the free curve falls or leaves its bounds, so that a flat is needed
    shot         G along a flat at one trial level
    flats        the levels at which G returns to zero, and so the optimal Q for one λ
    multiplier   the λ at which that Q costs the budget, as Theorem 3.11 asks
    results      the value and the shadow prices, their derivatives, and a check of the conditions
    curve        Q and G as functions
    solver       `Shooting`, which calls the above

`integrator` and `bracket` are their numerical tools.
"""

from .solver import Shooting

__all__ = ["Shooting"]
