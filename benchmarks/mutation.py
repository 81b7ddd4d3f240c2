"""How many faults check_prox finds at its defaults, among mutants of NumPy twins of the catalogue.

With --seeds, it tests the other side: that no twin and no operator of the catalogue is refused.
"""

import runpy
import statistics
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from _common import options, table
from _mutants import Oracle, mutants
from _twins import TWINS, Twin
from _twins_held_out import HELD_OUT

import proxkit as pk


class Outcome(NamedTuple):
    kind: str
    description: str
    caught: bool
    seconds: float


def refusal(op: pk.ProxOperator, shape: tuple[int, ...], **settings: Any) -> str | None:
    try:
        pk.testing.check_prox(op, shape, **settings)
    except AssertionError as failure:
        return str(failure)
    return None


def run(twins: list[Twin], every: int, kinds: str, verdicts: Counter[str]) -> list[Outcome]:
    outcomes = []
    for twin in twins:
        oracle = Oracle(twin)
        assert oracle.verdict(twin.prox) == "equivalent", f"{twin.prox.__name__} is no twin"
        for kind, description, prox in [m for m in mutants(twin) if kinds in m[0]][::every]:
            verdicts[verdict := oracle.verdict(prox)] += 1
            if verdict == "faulty":
                start = time.process_time()
                caught = refusal(twin.operator(prox), twin.shape) is not None
                outcomes.append(Outcome(kind, description, caught, time.process_time() - start))
                if not caught:
                    print(f"missed: {description}", flush=True)
    return outcomes


def catalogue() -> list[tuple[pk.ProxOperator, tuple[int, ...]]]:
    """The instances that the test suite verifies."""
    sys.path.append(str(tests := Path(__file__).parents[1] / "tests"))
    entries = runpy.run_path(str(tests / "prox" / "test_catalogue.py"))["CATALOGUE"]
    return [(entry.op, entry.shape) for entry in entries]


def false_alarms(right: list[Any], seeds: int, rotate: bool, examples: int) -> None:
    runs = [(k, seed) for k in range(len(right)) for seed in ([k % seeds] if rotate else range(seeds))]
    refused = 0
    for k, seed in runs:
        if message := refusal(*right[k], seed=seed, examples=examples):
            refused += 1
            print(f"operator {k}, seed {seed}: {message}\n", flush=True)
    print(f"{refused} of {len(runs)} runs refused one of {len(right)} right operators")


def row(name: str, outcomes: list[Outcome]) -> tuple[object, ...]:
    caught, seconds = sum(o.caught for o in outcomes), statistics.median(o.seconds for o in outcomes)
    return name, len(outcomes), caught, f"{caught / len(outcomes):.1%}", seconds


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--only", nargs="+", help="names of twins, or 'tuned' or 'held-out'")
    parser.add_argument("--every", type=int, default=1, help="take one mutant in this many")
    parser.add_argument("--kind", default="", help="take the mutants whose kind contains this text")
    parser.add_argument("--seeds", type=int, help="verify the right operators, with this many seeds each")
    parser.add_argument("--rotate", action="store_true", help="with --seeds: give each only one of the seeds")
    parser.add_argument("--examples", type=int, default=200, help="with --seeds: as for check_prox")
    given = parser.parse_args()
    sets = {
        name: [t for t in twins if not given.only or {name, t.prox.__name__} & set(given.only)]
        for name, twins in (("tuned", TWINS), ("held-out", HELD_OUT))
    }
    if given.seeds:
        right = [(twin.operator(), twin.shape) for twins in sets.values() for twin in twins]
        false_alarms(right + ([] if given.only else catalogue()), given.seeds, given.rotate, given.examples)
        return
    verdicts: Counter[str] = Counter()
    with np.errstate(all="ignore"):
        results = {name: run(twins, given.every, given.kind, verdicts) for name, twins in sets.items()}
    both = [outcome for outcomes in results.values() for outcome in outcomes]
    kinds = {kind: [o for o in both if o.kind == kind] for kind in sorted({o.kind for o in both})}
    rows = [row(name, outcomes) for name, outcomes in (results | {"all": both} | kinds).items() if outcomes]
    table(["mutants", "faulty", "caught", "share", "median CPU seconds"], rows)
    table(["the oracle's verdict", "mutants"], verdicts.most_common())


if __name__ == "__main__":
    main()
