"""The laws that see a small error of the prox in first order, where comparing values sees only its square."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxkit.core._numeric import inner, norm
from proxkit.core._types import Array
from proxkit.testing._trial import (
    EPS,
    LOOSE,
    ROUNDING,
    Subject,
    Trial,
    Violation,
    given,
    show,
    unit,
)

# On seven even nodes: the Newton-Cotes weights, and the sixth difference, which measures their error.
_NODES = np.linspace(0.0, 1.0, 7)
_WEIGHTS = np.array([41, 216, 27, 272, 27, 216, 41]) / 840
_ROUGHNESS = np.array([1.0, -6, 15, -20, 15, -6, 1])
_LENGTHS = (0.5, 0.06, 6e-3)


def _units(trial: Trial) -> float:
    """What an error is relative to: the input's size, or one for each entry where that is more."""
    return trial.size + math.sqrt(trial.x.size)


def _record(trial: Trial, error: float) -> None:
    if trial.moderate:
        trial.subject.largest_error = max(trial.subject.largest_error, error / _units(trial))


def _jitter(trial: Trial) -> float:
    """The rounding error of a badly conditioned prox: how far it moves when its arguments all but stay."""
    if "jitter" not in trial.memory:
        rng, moves = trial.rng("jitter"), [0.0]
        for share in np.geomspace(4 * EPS, 1e-11, 8):
            x = trial.x * (1 + share * rng.uniform(-1, 1, trial.x.shape))
            if (u := trial.subject.try_prox(x, trial.step * (1 + share * rng.uniform(-1, 1)))) is not None:
                moves.append(norm(u - trial.p))
        # More than this is a jump, or noise that no user should have to accept.
        trial.memory["jitter"] = min(max(moves), (1e-9 if trial.moderate else 1e-4) * _units(trial))
    return trial.memory["jitter"]


def allowed_shift(subject: Subject, size: float, step: float, other_step: float) -> float:
    """How far apart the proxes at two steps may be, where the true ones are equal."""
    error = subject.error(size, step) + subject.error(size, other_step)
    if subject.tol > ROUNDING:
        return 3 * error + 100 * ROUNDING * size
    moderate = all(1e-2 <= value <= 1e2 for value in (size, step))
    return (30 if moderate else 300) * error + 10 * subject.tol * math.sqrt(math.prod(subject.shape))


def resolvent(trial: Trial) -> None:
    """``prox(p + (s / step) (x - p), s) = p`` for each step ``s < step``, and if ``convex`` for any ``s``."""
    x, p, rng = trial.x, trial.p, trial.rng("resolvent")
    low, high = trial.subject.scales
    shares = [rng.uniform(0.5, 0.8), rng.uniform(0.1, 0.5), *[rng.uniform(1.3, 2.0)] * trial.op.convex]
    for share in (float(f"{share:.3g}") for share in shares):
        if not min(low, trial.step) <= (step := share * trial.step) <= max(high, trial.step):
            continue
        allowed = allowed_shift(trial.subject, trial.size, trial.step, step)
        moves = [0 * x]
        if not trial.op.convex and share <= 0.5:
            # With the shorter step, p is the only minimizer, so even a nonconvex prox cannot jump beside it.
            moves = [move := 3 * trial.error * unit(rng.standard_normal(x.shape)), -move]
        for move in moves:
            y = p + share * (x - p) + move
            shift = norm((q := trial.prox(y, step)) - p) - 4 * norm(move)
            _record(trial, shift / 2)
            if shift > allowed and shift > allowed + 10 * _jitter(trial):
                raise Violation(
                    f"the prox is {show(p)}, but that of {show(y)} with s = {step:.10g}\n"
                    f"is {show(q)}, which is {norm(q - p):.3g} away"
                )


class _Stretch(NamedTuple):
    """The envelope between two inputs. All figures are multiplied by the step."""

    ends: tuple[Array, Array]
    #: The change of the value between the two proxes, and the one that the prox's residuals predict.
    found: float
    predicted: float
    #: A bound on the error of the quadrature.
    doubt: float
    #: What a unit error of the prox can add to the difference.
    leverage: float

    @property
    def miss(self) -> float:
        return self.found - self.predicted


def _stretch(trial: Trial, start: Array, move: Array) -> _Stretch | None:
    """Integrate the envelope's gradient from ``start`` to ``start + move``."""
    inputs = [start, *(start + node * move for node in _NODES[1:])]
    outputs = [trial.p if y is trial.x else trial.prox(y, trial.step) for y in inputs]
    first = trial.landed if start is trial.x else trial.feasible(outputs[0], start)
    if first is None or (last := trial.feasible(outputs[-1], inputs[-1])) is None:
        return None
    pulls = (np.array(inputs) - outputs).reshape(len(inputs), -1)
    before, after = inputs[0] - first[0], inputs[-1] - last[0]
    predicted = float(_WEIGHTS @ pulls @ move.ravel()) - inner(after - before, after + before) / 2
    doubt = 0.25 * norm(_ROUGHNESS @ pulls) * norm(move)
    leverage = norm(before) + norm(after) + norm(move)
    return _Stretch((first[0], last[0]), trial.step * (last[1] - first[1]), predicted, doubt, leverage)


def _error(trial: Trial) -> float:
    error = max(trial.error, trial.subject.tol * _units(trial))
    return error if trial.moderate or trial.subject.tol > ROUNDING else 10 * error


def _unexplained(trial: Trial, stretch: _Stretch | None) -> bool:
    """Whether the stretch misses by more than quadrature and rounding explain. Cheap bounds come first."""
    if stretch is None:
        return False
    error = _error(trial)
    excess = abs(stretch.miss) - stretch.doubt - error * (stretch.leverage + error)
    if not excess > 0 or not (excess := excess - 3 * _jitter(trial) * stretch.leverage) > 0:
        return False
    return excess > trial.step * sum(trial.value_error(u, error=error / 2) for u in stretch.ends)


def _directions(trial: Trial) -> Iterator[Array]:
    # Along the prox itself, that of a norm meets no kink.
    yield unit(trial.p if trial.p.any() else trial.x)
    yield unit(trial.rng("direction").standard_normal(trial.x.shape))


def _stretches(trial: Trial) -> Iterator[tuple[Array, _Stretch]]:
    """Moves from ``x``, shortened until the prox is smooth along them. A long one outweighs rounding."""
    reach = (trial.size or trial.step) * trial.rng("reach").uniform(0.5, 1.0)
    for direction in _directions(trial):
        for length in _LENGTHS:
            if (stretch := _stretch(trial, trial.x, move := length * reach * direction)) is None:
                break
            yield move, stretch
            if stretch.doubt <= 3 * _error(trial) * stretch.leverage:
                break


def envelope(trial: Trial) -> None:
    """The Moreau envelope ``g(p) + |p - x|^2 / (2 step)`` has the gradient ``(x - p) / step``.

    The envelope is a minimum, so an error of ``p`` hardly changes it, while the gradient shows that error in
    full. This holds wherever the prox is continuous, so the function need not be convex.
    """
    given(trial.landed is not None)
    for move, stretch in _stretches(trial):
        if stretch.leverage and abs(stretch.miss) > 10 * stretch.doubt:
            _record(trial, (abs(stretch.miss) - stretch.doubt) / stretch.leverage)
        if not _unexplained(trial, stretch):
            continue
        # A kink that hides between the nodes spoils one part. An error of the prox shows in both.
        parts = [_stretch(trial, trial.x, 0.47 * move), _stretch(trial, trial.x + 0.47 * move, 0.53 * move)]
        if all(part and part.miss * stretch.miss > 0 and _unexplained(trial, part) for part in parts):
            raise Violation(
                f"the prox is {show(trial.p)}. From x to {show(trial.x + move)},\n"
                f"the envelope changes by {stretch.miss / trial.step:+.3g} more than that gradient allows,\n"
                f"as if the prox were off by {abs(stretch.miss) / norm(move):.2g}"
            )


def weight_seen(trial: Trial) -> float | None:
    """The ``c`` for which the prox acts near ``x`` like that of ``c * g``, if that can be measured."""
    for _, stretch in _stretches(trial) if trial.landed is not None else ():
        if abs(stretch.found) > 1e8 * stretch.doubt + 1e-4 * trial.size**2 and stretch.predicted:
            return stretch.predicted / stretch.found
    return None


def _width(subject: Subject, start: Array, direction: Array, reach: float) -> float | None:
    """How far the value stays finite from ``start`` along ``direction``, if that is less than ``reach``."""
    if subject.value(start + reach * direction) < math.inf:
        return None
    inside, outside = 0.0, reach
    for _ in range(20):
        middle = (inside + outside) / 2
        finite = subject.value(start + middle * direction) < math.inf
        inside, outside = (middle, outside) if finite else (inside, middle)
    return inside


def _face(subject: Subject) -> tuple[Array, Array]:
    """A point that the prox reaches, and a mask of the entries in which it is clear of any bound.

    An entry that no input moves is on a bound, whose test has a tolerance of its own.
    """
    if subject.op.convex:
        return subject.center, np.ptp(subject.outputs, axis=0) > 0
    # A mean of outputs would leave a set that is not convex.
    x, *moves = np.random.default_rng(0).standard_normal((5, *subject.shape))
    outputs = [subject.prox(0.1 * x + 1e-7 * move, 1.0) for move in moves]
    return outputs[0], np.ptp(outputs, axis=0) > 1e-9


def centered(trial: Trial) -> None:
    """If the value tests an equality with a tolerance, the prox lands in the middle of what it tolerates."""
    subject = trial.subject
    given(
        "centered" not in subject.settled
        and trial.x.size <= 100
        and subject.scales[0] <= 1 <= subject.scales[1]
    )
    subject.settled.add("centered")
    start, free = _face(subject)
    given(subject.value(start) < math.inf)
    size, rng, offsets = 1 + norm(start), np.random.default_rng(0), []
    for _ in range(8):
        direction = unit(rng.standard_normal(free.shape) * free)
        ahead, behind = (_width(subject, start, sign * direction, 3 * LOOSE * size) for sign in (1, -1))
        if ahead is not None and behind is not None:
            # A relative tolerance is lopsided by its own square.
            if abs(ahead - behind) <= 60 * subject.tol * size + 1e-3 * (ahead + behind):
                return
            offsets.append((ahead + behind, ahead, behind, direction))
    given(len(offsets) >= 3)
    subject.settled.remove("centered")
    _, ahead, behind, direction = min(offsets, key=lambda offset: offset[0])
    raise Violation(
        f"from {show(start)}, which the prox reaches, the value stays finite for {ahead:.4g}\n"
        f"along {show(direction)} and for {behind:.4g} against it,\n"
        f"so the prox misses the constraint by about {abs(ahead - behind) / 2:.2g}"
    )
