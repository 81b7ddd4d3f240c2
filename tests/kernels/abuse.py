"""Replay each recorded call into proxkit_cy with one argument spoiled at a time, and list what goes wrong.

A kernel may return anything or raise anything. It may not crash, hang or index out of bounds.
Run this file to see the report; an argument narrows it to the names that contain it.
"""

import faulthandler
import json
import mmap
import os
import signal
import sys
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from recording import Call, Recorder
from scipy import sparse

OUT_OF_BOUNDS = 70


def with_entry(array, position, value):
    changed = array.copy()
    changed.flat[position % array.size] = value
    return changed


def spoiled_arrays(array):
    for axis in range(array.ndim):
        length = array.shape[axis]
        for size in {0, 1, length // 2, length - 1, length + 1, 40 * length} - {length, -1} if length else ():
            yield f"axis {axis} of length {size}", np.take(array, np.arange(size) % length, axis)
    yield "another dimension", array[None]
    yield "strided", np.repeat(array[..., None], 2, axis=-1)[..., 0]
    yield "read-only", np.broadcast_to(array.copy(), array.shape)
    yield "zeros", np.zeros_like(array)
    yield "ones", np.ones_like(array)
    yield "reversed", np.flip(array).copy()
    with np.errstate(all="ignore"):
        for dtype in {np.float32, np.float64, np.int32, np.int64} - {array.dtype.type}:
            yield dtype.__name__, array.astype(dtype)
    if array.size and array.dtype.kind in "fi":
        yield "negated", -array
        if array.dtype.kind == "f":
            values = [
                np.nan,
                np.inf,
                -np.inf,
                np.finfo(array.dtype).max,
                np.finfo(array.dtype).smallest_subnormal,
            ]
        else:
            values = [-1, -(10**7), int(array.max()) + 1, 10**7 if array.itemsize < 8 else 2**40 + 1]
        for value in values:
            yield f"all {value}", np.full_like(array, value)
            for position in (0, array.size // 2, -1):
                yield f"entry {position} is {value}", with_entry(array, position, value)


def spoiled_matrices(matrix):
    yield "COO", matrix.tocoo()
    yield "transposed", matrix.T
    yield "dense", matrix.toarray()
    yield "all zero", type(matrix)(matrix.shape)
    yield "empty", type(matrix)((0, 0))
    yield "fewer rows", matrix[:-1]
    yield "fewer columns", matrix[:, :-1]
    for dtype in (np.int32, np.int64):
        changed = matrix.copy()
        changed.indices, changed.indptr = matrix.indices.astype(dtype), matrix.indptr.astype(dtype)
        yield f"{dtype.__name__} indices", changed
    for part in ("data", "indices", "indptr"):
        for label, array in spoiled_arrays(getattr(matrix, part)):
            # SciPy's own routines trust these arrays' types and lengths, so only their values are spoiled.
            if array.shape == getattr(matrix, part).shape and array.dtype == getattr(matrix, part).dtype:
                changed = matrix.copy()
                setattr(changed, part, array)
                yield f"{part} {label}", changed


def spoiled_values(value, recorder):
    yield "None", None
    if isinstance(value, np.ndarray):
        yield from spoiled_arrays(value)
    elif sparse.issparse(value):
        yield from spoiled_matrices(value)
    elif isinstance(value, bool | np.bool_):
        yield "flipped", not value
    elif isinstance(value, int | np.integer):
        yield from ((str(n), n) for n in [0, 1, -1, value - 1, value + 1, 3000, 2**62, -(2**63), 2**63 - 1])
    elif isinstance(value, float):
        yield from ((str(x), x) for x in [0.0, -1.0, 5e-324, 1e308, np.inf, -np.inf, np.nan])
    elif isinstance(value, Call):
        yield from spoiled_calls(value, recorder)
        kind = value.function
        for other in recorder.classes:
            if issubclass(other, kind.__mro__[-2]):
                yield f"{other.__name__} without __init__", Call("new", partial(other.__new__, other), {})


def spoiled_calls(call, recorder):
    arrays = {
        key: value for key, value in call.arguments.items() if isinstance(value, np.ndarray) and value.ndim
    }
    for key, value in call.arguments.items():
        changes = list(spoiled_values(value, recorder))
        if key in arrays:
            changes += [(f"aliases {other}", arrays[other]) for other in arrays if other != key]
        for label, changed in changes:
            yield f"{call.name}[{key}]: {label}", replace(call, arguments=call.arguments | {key: changed})
    # Shapes that are degenerate, yet agree with each other, get past the checks of shape.
    for length in {length for array in arrays.values() for length in array.shape}:
        for size in (0, 1, 2):
            cut = {
                key: array[tuple(slice(size if n == length else n) for n in array.shape)].copy()
                for key, array in arrays.items()
            }
            yield (
                f"{call.name}: every length {length} is {size}",
                replace(call, arguments=call.arguments | cut),
            )


def interrupt(*_):
    raise KeyboardInterrupt


def attempt(call):
    # A call that is long by request must answer a signal. The second timer kills one that does not.
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.25)
    signal.setitimer(signal.ITIMER_PROF, 4.0)
    try:
        try:
            call()
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    except (Exception, KeyboardInterrupt) as error:
        if "Out of bounds on buffer access" in str(error):
            os._exit(OUT_OF_BOUNDS)


def failures(cases):
    """Try the cases in a child process, and in another after each one that kills it."""
    reached = np.frombuffer(mmap.mmap(-1, 8), dtype=np.int64)
    start = count = 0
    while start < len(cases) and count < 8:
        if (child := os.fork()) == 0:
            signal.signal(signal.SIGVTALRM, interrupt)
            sys.unraisablehook = lambda _: os._exit(OUT_OF_BOUNDS)
            for index in range(start, len(cases)):
                reached[0] = index
                attempt(cases[index][1])
            os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status == 0:
            return
        fate = {OUT_OF_BOUNDS: "out of bounds", -signal.SIGPROF: "hangs"}.get(
            status, f"dies with status {status}"
        )
        yield f"{cases[reached[0]][0]} -> {fate}"
        start, count = int(reached[0]) + 1, count + 1


def main(only=""):
    warnings.simplefilter("ignore")
    faulthandler.disable()
    recorder = Recorder()
    import workloads

    workloads.run()
    recorder.active = False
    report = {
        "uncovered": sorted(recorder.names - {name for name, _ in recorder.calls}),
        "failures": [],
        "cases": 0,
    }
    for (name, _), variants in recorder.calls.items():
        if only in name:
            cases = [
                case for call in variants.values() for case in [(name, call), *spoiled_calls(call, recorder)]
            ]
            report["cases"] += len(cases)
            report["failures"] += dict.fromkeys(f"{name} <- {failure}" for failure in failures(cases))
    print(json.dumps(report, indent=1))


if __name__ == "__main__":
    main(*sys.argv[1:])
