"""Write the labels and the picture."""

import csv
import io
import os
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from proxkit.core._extras import require
from proxkit.core._files import atomic_write


def check_targets(source: str, out: str | None, plot: str | None) -> None:
    """Refuse before the fit what would fail after it, or destroy the input."""
    if out in (None, "-") and sys.stdout is None:
        raise ValueError("standard output is closed; give --out FILE")
    taken = {} if source == "-" else {os.path.realpath(source): "the input file"}
    for option, name in [("--out", out), ("--plot", plot)]:
        if name is None or (option, name) == ("--out", "-"):
            continue
        if not name:
            raise ValueError(f"{option} needs a file name")
        path = Path(os.path.realpath(name))
        if str(path) in taken:
            raise ValueError(f"{option} {name} would overwrite {taken[str(path)]}")
        taken[str(path)] = "the labels"
        if path.is_dir():
            raise ValueError(f"{option} {name} is a folder")
        if _is_stream(name):
            continue
        if not path.parent.is_dir():
            raise ValueError(f"{option} {name}: there is no folder {path.parent}")
        if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise ValueError(f"{option} {name} cannot be written: permission denied")
    if plot is not None:
        require("matplotlib", "plot")
        if Path(plot).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps"):
            raise ValueError(f"--plot {plot} must end in .png, .svg, .pdf, .jpg or .eps")


def write_labels(labels: np.ndarray, ids: list[str] | None, out: str | None) -> None:
    text = io.StringIO()
    if ids is None:
        text.writelines(f"{label}\n" for label in labels)
    else:
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([("id", "cluster"), *zip(map(_inert, ids), labels.tolist(), strict=True)])
    content = text.getvalue()
    if out is not None and out != "-":
        # Without the byte-order mark, Excel reads UTF-8 as its own code page.
        _write(out, content.encode("ascii" if content.isascii() else "utf-8-sig"))
        return
    if isinstance(sys.stdout, io.TextIOWrapper) and not content.isascii():
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(content)
    sys.stdout.flush()


def _inert(cell: str) -> str:
    """Text that a spreadsheet does not run as a formula, and a terminal does not obey."""
    cell = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", cell).strip()
    return f"'{cell}" if cell.startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) else cell


def write_plot(model: Any, X: Any, name: str) -> None:
    """The points on their first two principal axes, beside the model's own evidence for the clusters."""
    from matplotlib.figure import Figure

    from proxkit import plot
    from proxkit.plot._clusters import scatter_labels

    figure = Figure(figsize=(10, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    if isinstance(X, np.ndarray) and np.isnan(X).any():
        X = np.where(np.isnan(X), model.cluster_centers_[model.labels_], X)
    scatter_labels(X, model.labels_, left)
    if hasattr(model, "affinity_matrix_"):
        plot.affinity(model.affinity_matrix_, model.labels_, ax=right)
    elif X.shape[0] > 1:
        plot.dendrogram(model, ax=right)
    else:
        right.remove()
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(name).suffix[1:].lower(), dpi=120)
    _write(name, picture.getvalue())


def _is_stream(name: str) -> bool:
    """A device or a pipe, which must be written to and not replaced."""
    return name.startswith(("/dev/std", "/dev/fd/")) or (os.path.exists(name) and not os.path.isfile(name))


def _write(name: str, content: bytes) -> None:
    try:
        with open(name, "ab") if _is_stream(name) else atomic_write(Path(os.path.realpath(name))) as file:
            file.write(content)
    except OSError as error:
        raise ValueError(f"{name} cannot be written: {error.strerror}") from None
