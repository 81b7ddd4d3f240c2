"""``proxkit cluster``: read, fit, write."""

import argparse
import dataclasses
import os
import sys
import time
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.cli._data import Data, Request, check_size
from proxkit.cli._options import METHODS, UsageError, parse
from proxkit.cli._output import check_targets, write_labels, write_plot
from proxkit.cli._read import read


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on ``arguments`` (by default the process's own), and return its exit status."""
    try:
        _cluster(parse(arguments))
    except UsageError as error:
        return _fail(str(error), 2)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, ImportError, OSError) as error:
        return _fail(str(error), 1)
    except MemoryError as error:
        return _fail(f"out of memory. {error}", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    return 0


def _say(message: str) -> None:
    line = "".join(character if character.isprintable() else " " for character in message)
    if sys.stderr is not None:  # print would fall back on standard output, among the labels
        print(line.strip(), file=sys.stderr)


def _fail(message: str, status: int) -> int:
    _say(f"proxkit: error: {message}")
    return status


def _cluster(options: argparse.Namespace) -> None:
    check_targets(options.file, options.out, options.plot)
    request = Request(**{field.name: getattr(options, field.name) for field in dataclasses.fields(Request)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = read(options.file, request)
        model = _model(options)
        if sparse.issparse(data.X) and not model.__sklearn_tags__().input_tags.sparse:
            check_size(data.X.shape[0] * data.X.shape[1])
            data.X = data.X.toarray()
        if options.standardize:
            from sklearn.preprocessing import StandardScaler

            data.X = StandardScaler(with_mean=not sparse.issparse(data.X)).fit_transform(data.X)
        # Notes wait for the end, so that an error is the only line. Who watches a long run sees them now.
        while options.verbose and data.notes:
            _say(f"note: {data.notes.pop(0)}")
        began = time.perf_counter()
        model.fit(data.X)
        seconds = time.perf_counter() - began
        write_labels(model.labels_, data.ids, options.out)
        if options.plot is not None:
            write_plot(model, data.X, options.plot)
    for note in data.notes:
        _say(f"note: {note}")
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say(f"warning: {message}")
    for line in _summary(model, data, options, seconds):
        _say(line)


def _model(options: argparse.Namespace) -> Any:
    settings = dict(options.set)
    model = getattr(import_module("proxkit"), METHODS[options.method])(n_clusters=options.clusters)
    known = model.get_params()
    if unknown := settings.keys() - known.keys():
        raise UsageError(
            f"--set: {options.method} has no parameter {min(unknown)!r}; it has {', '.join(known)}"
        )
    for name, value in settings.items():
        if isinstance(known[name], bool) and value not in (True, False):  # any text would count as true
            raise UsageError(f"--set: {name} must be true or false, got {value!r}")
    general = {"random_state": options.seed, "verbose": options.verbose}
    return model.set_params(**{name: value for name, value in general.items() if name in known} | settings)


def _summary(model: Any, data: Data, options: argparse.Namespace, seconds: float) -> list[str]:
    from proxkit.cluster import accuracy, nmi

    sizes = np.bincount(model.labels_)
    shown = ", ".join(map(str, sizes[:20])) + ", ..." * (len(sizes) > 20)
    estimated = " (estimated)" if model.n_clusters is None and getattr(model, "lam", None) is None else ""
    lines = [
        f"{options.method}: {data.X.shape[0]} rows, {data.X.shape[1]} features, {seconds:.2f} s",
        f"clusters: {len(sizes)}{estimated}; sizes: {shown}",
    ]
    if (result := getattr(model, "result_", None)) is not None:
        lines.append(f"{'converged' if result.converged else 'not converged'}: {result.certificate}")
    if data.classes is not None:
        scores = accuracy(data.classes, model.labels_), nmi(data.classes, model.labels_)
        lines.append(
            f"accuracy {scores[0]:.4f}, NMI {scores[1]:.4f} against {data.classes.max() + 1} classes"
        )
    return lines
