"""The model zoo at the defaults, against CVXPY's solvers, the specialists and our own other solvers.

Times are CPU seconds. Ours include building the problem; CVXPY's leave out its compilation. A peer runs in a
child process, which is stopped at --limit, or once it has taken longer than the other peer.
"""

import math
import multiprocessing
import resource
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from _common import options, table

import proxkit as pk
from zoo import specialists
from zoo.models import ZOO

TOL = 1e-6
# Where a constraint is met only to TOL, objectives differ by more than that.
AGREEMENT = 2e-5
PEERS = {
    "SCS": {"eps_abs": TOL, "eps_rel": TOL, "max_iters": 10**7},
    "CLARABEL": {"tol_gap_abs": TOL, "tol_gap_rel": TOL, "tol_feas": TOL, "max_threads": 1},
}


def cpu(run: Callable[[], Any], budget: float = 0.3) -> tuple[float, Any]:
    """The least CPU time of up to three calls, while they fit in ``budget``, and the last result."""
    times: list[float] = []
    while len(times) < 3 and sum(times) <= budget:
        start = time.process_time()
        result = run()
        times.append(time.process_time() - start)
    return min(times), result


def in_child(prepare: Callable[[], Callable[[], Any]], limit: float) -> tuple[float, Any] | None:
    """``cpu(prepare())``, or None if that call needs more than ``limit`` seconds or 4 GB."""

    def work() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
        run = prepare()
        signal.setitimer(signal.ITIMER_REAL, limit)  # a timer of CPU time would coarsen that clock
        sender.send(cpu(run, min(0.3, limit / 4)))

    receiver, sender = multiprocessing.Pipe(False)
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return None
    finally:
        child.join()


def miss(value: float, ours: pk.Result) -> float:
    """The relative difference of an objective from ours; the absolute one where both are all but zero."""
    return abs(value - ours.objective) / max(abs(ours.objective), 1.0)


def best_peer(name: str, data: Any, ours: pk.Result, limit: float) -> tuple[str, float, float]:
    """The faster of the solvers that agree with us, its time and its miss; else the limit as a bound."""
    from zoo import twins

    def prepared(solver: str) -> Callable[[], float]:
        twin = twins.problem(name, data)
        compiled, chain, inverse = twin.get_problem_data(solver, solver_opts=PEERS[solver])

        def run() -> float:
            found = chain.solve_via_data(twin, compiled, solver_opts=dict(PEERS[solver]))
            return float(chain.invert(found, inverse).opt_val)

        return run

    best = "neither", limit, math.nan
    # An interior-point method stores a dense block for each semidefinite cone, so there SCS goes first.
    semidefinite = twins.problem(name, data).get_problem_data("SCS")[0]["dims"].psd
    for solver in sorted(PEERS, reverse=bool(semidefinite)):
        if (found := in_child(lambda solver=solver: prepared(solver), best[1])) is None:
            continue
        if miss(found[1], ours) <= AGREEMENT:
            best = solver, found[0], miss(found[1], ours)
        elif best[0] == "neither":
            best = "neither", limit, miss(found[1], ours)
    return best


def specialist(name: str, data: Any, ours: pk.Result, limit: float) -> tuple[float, float]:
    """The time of the least effort that reaches our value, or the last within ``limit``; and its miss."""
    run, problem = getattr(specialists, name), ZOO[name].build(data)
    run(data, 0)  # compiles what needs it
    for effort in range(7):
        seconds, x = cpu(lambda effort=effort: run(data, effort))
        value = problem.objective(x)
        if value == math.inf:  # a constraint on the residual, which is met only in the limit
            value = np.abs(x).sum()
        if miss(value, ours) <= TOL or 3 * seconds > limit:
            break
    return seconds, miss(value, ours)


def best_of_ours(name: str, data: Any, seconds: float) -> tuple[str, float]:
    """The fastest other choice of solver and sieve, if any is faster than ``seconds``."""

    def attempt(solver: str, sieve: str | None) -> str | None:
        try:
            result = pk.solve(ZOO[name].build(data), solver=solver, sieve=sieve)
        except ValueError:
            return None
        return result.method if result.converged else None

    best = "auto", seconds
    for solver in pk.solvers.__all__:
        for sieve in (None, "auto"):
            found = in_child(lambda s=solver, v=sieve: lambda: attempt(s, v), best[1] + 0.02)
            if found is not None and found[1] is not None and found[0] < best[1]:
                best = found[1], found[0]
    return best


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", choices=list(ZOO), default=list(ZOO), metavar="MODEL")
    parser.add_argument(
        "--against", nargs="*", choices=["cvxpy", "specialists", "solvers"], default=["cvxpy", "specialists"]
    )
    parser.add_argument("--scale", type=float, default=1.0, help="times the number of entries of the data")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=10.0, help="the most seconds for one run")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    speedups, special = [], []

    def rows() -> Iterator[list[Any]]:
        for name in given.only:
            data = ZOO[name].data(scale=given.scale, seed=given.seed, folder=given.data)
            seconds, ours = cpu(
                lambda name=name, data=data: pk.solve(ZOO[name].build(data), time_limit=6 * given.limit)
            )
            evidence = ours.certificate if ours.converged else f"{ours.status}, {ours.certificate}"
            row = [name, ours.method, ours.n_iter, evidence, seconds]
            if "cvxpy" in given.against:
                peer, their_seconds, difference = best_peer(name, data, ours, given.limit)
                speedups.append(their_seconds / seconds)
                row += [peer, their_seconds, difference, f"{'>' * (peer == 'neither')}{speedups[-1]:.1f}"]
            if "solvers" in given.against:
                method, least = best_of_ours(name, data, seconds)
                row += [method, seconds / least]
            library = specialists.LIBRARIES.get(name)
            if "specialists" in given.against and library and find_spec(library):
                their_seconds, difference = specialist(name, data, ours, given.limit)
                special.append([name, seconds, library, their_seconds, difference, their_seconds / seconds])
            yield row

    header = ["Model", "Method", "Iterations", "Evidence", "Seconds"]
    header += ["Best peer", "Its seconds", "Objectives differ by", "Speed-up"] * ("cvxpy" in given.against)
    table(header + ["Our best", "auto / best"] * ("solvers" in given.against), rows())
    if speedups:
        print(f"\nGeometric mean of the speed-ups: {math.exp(np.mean(np.log(speedups))):.1f}")
    if special:
        table(["Model", "Seconds", "Specialist", "Its seconds", "Objectives differ by", "Speed-up"], special)


if __name__ == "__main__":
    main()
