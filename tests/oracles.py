"""Independent answers that several test files compare against."""

import cvxpy as cp


def minimum(objective, constraints=()):
    """The optimal value, from Clarabel at tight tolerances."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value
