"""The semismooth Newton augmented Lagrangian method."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit.core import Problem, Solver, State
from proxkit.core._problem import family
from proxkit.core._validation import as_number
from proxkit.numerics._lagrangian import Lagrangian, natural_level
from proxkit.numerics._newton_system import NewtonSystem, is_factorizable
from proxkit.numerics._scaling import units

_NEWTON_STEPS = 25
# Beyond this multiple of its natural size, sigma turns rounding error in Bx into error in the dual.
_RANGE = 1e7
# The first sigma is this multiple of its natural size, or the last run's over _BACK if that is more.
_FIRST, _BACK = 3.0, 30.0
# The weight of the proximal term on x, at sigma's natural size.
_DAMPING = 1e-2


class SSNAL(Solver):
    """An augmented Lagrangian method whose subproblems are solved by semismooth Newton steps. For any ``B``.

    The method of Sun, Toh and Yuan. The Newton system is ``H + B' sigma (I - J) B``, with ``H`` the Hessian
    of ``f`` and ``J`` the penalty's ``jacobian``; differences stand in for either if it is not offered.
    ``sigma`` has a value for each row, in that row's units. Conjugate gradients solve the system,
    preconditioned by a factorization where the maps are explicit. An iteration is one Newton step.

    Parameters
    ----------
    sigma : float, optional
        The first penalty parameter, as a mean over the rows. By default it is set from the data.
    """

    check_every = 1

    def __init__(self, *, sigma: float | None = None) -> None:
        self.sigma = None if sigma is None else as_number(sigma, "sigma", positive=True)

    def missing(self, problem: Problem) -> str | None:
        return None if problem.convex else "a convex problem"

    def iterate(self, problem: Problem, start: State, tol: float) -> Iterator[State]:
        scales = units(problem, start.x)
        owner, system = start.memory.get("newton_system", (None, None))
        if owner is not family(problem):
            system = NewtonSystem(problem, scales)
        x, dual = start.x, np.zeros(problem.dual_shape) if start.dual is None else start.dual
        natural = natural_level(scales, x, problem.apply(x), dual) or 1.0
        natural = max(natural, 1e-4) if scales.curved else natural
        # A warm start can take up most of the last run's sigma.
        boldness = max(start.memory.get("ssnal_ratio", 0.0) / _BACK, _FIRST)
        if self.sigma is not None:
            natural = self.sigma / boldness / float(scales.metric.stiffness.mean())
        share = 1e-2 if is_factorizable(problem) else 0.05
        while True:
            damping = _DAMPING * (min(natural, 1.0) if scales.curved else natural) / boldness
            lagrangian = Lagrangian(problem, scales, x, dual, natural * boldness, damping)
            point = lagrangian.first
            firmness = max(damping, problem.smooth.strong_convexity / scales.columns.max())
            memory = {"newton_system": (family(problem), system), "ssnal_ratio": boldness}
            for steps in range(1, _NEWTON_STEPS + 1):  # noqa: B007
                last = point
                with np.errstate(over="ignore", invalid="ignore"):
                    point, promised = lagrangian.newton_step(system, point, share)
                yield State(
                    point.y if problem.operator is None else point.x, point.dual, point.y, memory=memory
                )
                # The subproblem need only be solved well against the outer step.
                move, left = lagrangian.progress(point), scales.force_size(lagrangian.gradient(point))
                if point is last or promised <= 1e-2 * move or not left * left > 0.25 * firmness * move:
                    break
            x, dual = point.x, point.dual
            growth = 1 / 3 if steps == _NEWTON_STEPS else 5.0 if steps <= 4 else 2.0 if steps <= 10 else 1.0
            boldness = min(max(boldness * growth, 1.0), _RANGE)
            # A dual that fades as the constraints go slack is no reason to weaken them, but hard steps are.
            shown = natural_level(scales, x, point.y, dual) or natural
            if shown > 10 * natural or (
                shown < natural / 10 and (steps > 10 or (boldness == _RANGE and not scales.curved))
            ):
                natural *= min(max(math.sqrt(shown / natural), 0.03), 30.0)
