"""The tables of Sun and Yang: accuracy and NMI of SRSG and five other methods, and the cost of the sweeps.

Rows are shuffled and scaled to unit length, and every method has one setting for all data sets.
"""

import runpy
import warnings
from pathlib import Path

import numpy as np
from _common import load, options, peak_megabytes, table, timed
from sklearn.cluster import KMeans, SpectralClustering
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import normalize

import proxkit as pk

# The paper's accuracy and NMI, in the order of METHODS. It has no figures for orl.
PAPER = {
    "coil20:4": ".663/.510 .670/.546 1.000/1.000 .764/.674 .719/.613 1.000/1.000",
    "coil20:8": ".516/.534 .451/.499 .799/.895 .537/.679 .686/.693 .971/.958",
    "coil20:12": ".582/.665 .495/.610 .770/.896 .681/.807 .751/.784 .833/.916",
    "coil20:16": ".669/.755 .440/.603 .826/.929 .762/.873 .814/.851 .875/.944",
    "coil20": ".650/.762 .427/.620 .785/.915 .755/.875 .777/.853 .821/.930",
    "yaleb": ".095/.125 .106/.152 .785/.776 .341/.391 .509/.551 .850/.863",
    "umist": ".422/.638 .417/.610 .409/.611 .445/.664 .499/.689 .703/.804",
    "orl": "- - - - - -",
    "heart": ".589/.018 .604/.027 .637/.053 .596/.026 .626/.048 .648/.064",
    "ionosphere": ".710/.129 .735/.216 .507/.112 .681/.087 .724/.162 .764/.236",
    "wdbc": ".854/.422 .882/.481 .903/.526 .819/.400 .905/.525 .905/.533",
}
SIX_SETS = ("coil20", "yaleb", "umist", "heart", "ionosphere", "wdbc")
FIVE_SETS = ("coil20", "yaleb", "umist", "orl", "mnist_test")


def example(name):
    """The method that clusters the graph of ``examples/NAME.py``. Like SRSG, it sees equal rows once."""
    codes = runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))[name]

    def cluster(X, k):
        X, inverse = np.unique(X, axis=0, return_inverse=True)
        affinity = pk.cluster.affinity_from_codes(codes(X), rescale=False)
        return pk.cluster.spectral_clustering(affinity, k, X=X)[inverse.ravel()]

    return cluster


def neighbor_spectral(X, k):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Graph is not fully connected")
        return SpectralClustering(k, affinity="nearest_neighbors", random_state=0).fit_predict(X)


METHODS = {
    "k-means": lambda X, k: KMeans(k, n_init=10, random_state=0).fit_predict(X),
    "spectral": neighbor_spectral,
    "l1-graph": example("l1_graph"),
    "SMCE": example("smce"),
    "Laplacian l1": example("laplacian_l1_graph"),
    "SRSG": lambda X, k: pk.SupportRegularizedGraph(k).fit_predict(X),
}


def samples(folder, name):
    """Shuffled unit rows and their classes. ``NAME:K`` is the first K classes."""
    name, _, first = name.partition(":")
    X, y = load_breast_cancer(return_X_y=True) if folder is None else load(folder, name)
    rows = np.flatnonzero(np.isin(y, np.unique(y)[: int(first) if first else None]))
    rows = np.random.default_rng(0).permutation(rows)
    return normalize(X[rows]), y[rows]


def quality(folder, names, scores):
    """The rows of the main table. Accuracies are also put in ``scores``."""
    for name in names:
        X, y = samples(folder, name)
        found = [method(X, len(set(y))) for method in METHODS.values()]
        scores[name] = [pk.cluster.accuracy(y, labels) for labels in found]
        cells = zip(scores[name], found, PAPER[name].split(), strict=True)
        yield [name, *(f"{ac:.3f}/{pk.cluster.nmi(y, labels):.3f} ({paper})" for ac, labels, paper in cells)]
    if folder is not None:
        ours = np.mean([scores[name] for name in SIX_SETS], axis=0)
        paper = np.mean([[float(cell.split("/")[0]) for cell in PAPER[s].split()] for s in SIX_SETS], axis=0)
        yield ["mean accuracy, six sets", *(f"{a:.3f} ({b:.3f})" for a, b in zip(ours, paper, strict=True))]


def cost(X):
    start_time, start = timed(lambda: pk.self_expression(X, fit_weight=20).x, repeat=3)
    graph_time, graph = timed(lambda: pk.cluster.neighbor_graph(X, 5), repeat=3)

    def sweeps():
        sweep = pk.batch.SupportSweep(X, graph)
        return pk.batch.block_coordinate(sweep, sweep.objective, start)

    sweep_time, result = timed(sweeps, repeat=3)
    return [start_time, graph_time, sweep_time, result.n_iter, sweep_time / start_time]


def main():
    folder = options(__doc__).parse_args().data
    scores = {}
    print("Accuracy/NMI, with the paper's in brackets")
    table(["data", *METHODS], quality(folder, ["wdbc"] if folder is None else PAPER, scores))
    name = "wdbc" if folder is None else "yaleb"
    header = ["data", "l1 start (s)", "neighbours (s)", "sweeps (s)", "sweeps", "sweeps / l1 start"]
    table(header, [[name, *cost(samples(folder, name)[0])]])
    if folder is not None:
        X, y = samples(folder, "mnist_test")
        seconds, labels = timed(lambda: METHODS["SRSG"](X, 10))
        scores["mnist_test"] = [pk.cluster.accuracy(y, labels)]
        row = [
            "mnist_test",
            *scores["mnist_test"],
            pk.cluster.nmi(y, labels),
            seconds,
            round(peak_megabytes()),
        ]
        table(["data", "accuracy", "NMI", "fit (s)", "peak memory of this script (MB)"], [row])
        mean = np.mean([scores[name][-1] for name in FIVE_SETS])
        print(f"\nSRSG's mean accuracy on {', '.join(FIVE_SETS)}: {mean:.3f}")


if __name__ == "__main__":
    main()
