"""The problem behind the support regularized sparse graph: codes whose supports agree between neighbours."""

from typing import Any

from proxkit.batch import SupportSweep, SweepResult, block_coordinate, solve_batch
from proxkit.cluster import neighbor_graph
from proxkit.core import ProxOperator, Solver
from proxkit.prox import L1


def support_regularized_codes(
    X: Any,
    *,
    gamma: float,
    n_neighbors: int,
    penalty: ProxOperator | None,
    solver: Solver | str,
    step: float | None,
    tol: float,
    max_iter: int,
    max_inner_iter: int,
    n_jobs: int | None,
    working_memory: float,
    verbose: bool,
    **l1_options: Any,
) -> SweepResult:
    """From the l1-graph, lower ``sum_i |x_i - X.T z_i|^2 + gamma / 2 * sum_ij S_ij d(z_i, z_j)``.

    The parameters are those of ``SupportRegularizedGraph``. ``l1_options`` go to ``solve_batch``.
    """
    start = solve_batch(X, L1(), n_jobs=n_jobs, working_memory=working_memory, verbose=verbose, **l1_options)
    S = neighbor_graph(X, n_neighbors, n_jobs=n_jobs, working_memory=min(working_memory, 64))
    rows: dict[str, Any] = {"penalty": penalty, "solver": solver, "step": step, "max_iter": max_inner_iter}
    sweep = SupportSweep(X, S, gamma=gamma, working_memory=working_memory, **rows)
    return block_coordinate(sweep, sweep.objective, start.x, tol=tol, max_sweeps=max_iter, verbose=verbose)
