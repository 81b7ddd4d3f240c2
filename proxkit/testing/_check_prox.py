"""``check_prox``: run the laws on the cases, and make the first failure small."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from proxkit.core._extras import require
from proxkit.core._prox import ProxOperator
from proxkit.core._types import Array, Shape
from proxkit.core._validation import as_array, as_number
from proxkit.testing import _conduct, _offered, _optimality
from proxkit.testing._cases import SCALES, Case, Plan, as_plan, as_shape, draw_cases
from proxkit.testing._laws import attempt, chosen, failure, rounded
from proxkit.testing._trial import Subject, Trial

_Law = Callable[[Trial], None]

# Causes come before their effects: an operator with hidden state would fail most later laws too.
_LAWS = (
    _conduct.output,
    _conduct.input_unchanged,
    _conduct.stateless,
    _optimality.finite,
    _optimality.optimal,
    _optimality.prox_inequality,
    _optimality.firmly_nonexpansive,
    _conduct.layout,
    _conduct.dtype,
    _conduct.separable,
    _conduct.symmetric,
    _conduct.shape,
    _conduct.sparsifying,
    _conduct.groups,
    _conduct.restrict,
    _offered.conjugate,
    _offered.dual_scale,
    _offered.moreau,
    _offered.jacobian,
    _offered.subdifferential,
)
# These leave open whether the prox or the trait is wrong. A better point would settle it.
_AMBIGUOUS = (_optimality.prox_inequality, _optimality.firmly_nonexpansive)
_SHRINK_ATTEMPTS = 400


def check_prox(
    op: ProxOperator,
    shape: int | Shape = (8,),
    *,
    laws: str | Iterable[str] | None = None,
    examples: int = 200,
    scales: tuple[float, float] = SCALES,
    tol: float = 1e-10,
    seed: int = 0,
    at: tuple[Any, float] | None = None,
) -> None:
    """Test that ``op.prox`` is the prox of ``op``'s value, and all else that ``op`` declares or offers.

    The inputs cover ties, zeros and the operator's own thresholds, and are the same in every run.

    Parameters
    ----------
    op : ProxOperator
        The operator. Its value and its prox are all that is needed.
    shape : int or tuple of int
        The shape of its input. With up to three entries, the whole space is searched for better points.
    laws : str or iterable of str, optional
        The laws to test, by the names that failures give. All by default.
    examples : int
        How many inputs to try.
    scales : (float, float)
        The range of the steps, and of the inputs' magnitudes.
    tol : float
        The relative error allowed in the prox. Raise it for a prox that is computed by iteration.
    seed : int
        Another seed gives other inputs.
    at : (array, float), optional
        Test only this input and step, as printed by a failure.

    Raises
    ------
    AssertionError
        It names the law, says what was seen, and gives a small case to paste.
    """
    __tracebackhide__ = True
    if not isinstance(op, ProxOperator):
        raise ValueError(
            f"op must be a ProxOperator instance (proxkit.interop.from_pyproximal makes one), got {op!r}"
        )
    selected, tol = chosen(_LAWS, laws), as_number(tol, "tol", positive=True)
    cases = _cases(op, as_shape(shape), as_plan(examples, scales, seed)) if at is None else [_as_case(at)]

    subjects = {size: Subject(op, size, tol) for size in {case.x.shape for case in cases}}
    trials = (Trial(subjects[c.x.shape], _finish(subjects[c.x.shape], c), c.step) for c in cases)
    # The laws leave the domain on purpose, where a logarithm or a division may warn.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (found := _first_failure(selected, trials)) is None:
            return
        if found[0] in _AMBIGUOUS and _optimality.optimal in selected:
            found = _first_failure([_optimality.optimal], trials) or found
        law, trial, error = found
        if at is None:
            trial, error = _shrink(law, trial, error)
    raise _report(law, trial, error)


def parametrize_with_laws(
    operators: Iterable[ProxOperator | tuple[ProxOperator, int | Shape]], **options: Any
) -> Any:
    """A pytest decorator that makes one test for each operator and law.

    Parameters
    ----------
    operators : iterable
        Operators, or pairs of an operator and the shape of its input.
    **options
        For ``check_prox``.

    Examples
    --------
    ::

        @pk.testing.parametrize_with_laws([MyPenalty(), (MyMatrixNorm(), (4, 3))])
        def test_laws(op, check):
            check(op)
    """
    pytest = require("pytest", "test")
    names, tests = [law.__name__ for law in chosen(_LAWS, options.pop("laws", None))], []
    for entry in operators:
        op, settings = (
            (entry[0], {**options, "shape": entry[1]}) if isinstance(entry, tuple) else (entry, options)
        )
        for name in names:
            check = partial(check_prox, laws=name, **settings)
            tests.append(pytest.param(op, check, id=f"{type(op).__name__}-{name}"))
    return pytest.mark.parametrize(("op", "check"), tests)


def _as_case(at: Any) -> Case:
    if not isinstance(at, Sequence) or len(at) != 2 or not np.ndim(at[0]) or not np.size(at[0]):
        raise ValueError(f"at must be a pair of a nonempty array and a step, got {at!r}")
    return Case(as_array(at[0], "at").copy(), as_number(at[1], "the step in at", positive=True), "given")


def _cases(op: ProxOperator, shape: Shape, plan: Plan) -> list[Case]:
    cases = list(draw_cases(shape, plan))
    if op.symmetric and len(shape) == 1:
        # That trait promises any length, and a sieve relies on it.
        for length in (1, 2, 40):
            cases += draw_cases((length,), plan)[::25]
    # A fault that shows at ordinary steps should be reported there.
    return sorted(cases, key=lambda case: (case.x.shape != shape, not 0.01 <= case.step <= 100))


def _finish(subject: Subject, case: Case) -> Array:
    """The case's input, after the part of its pattern that needs the operator."""
    try:
        if case.pattern == "edge":
            return _edge(subject, case.x, case.step)
        if case.pattern == "image":
            return subject.prox(case.x, case.step) * (1.0 if case.x.flat[0] > 0 else 0.9)
    except Exception:
        pass  # a law will meet the same fault, and report it
    return case.x


def _edge(subject: Subject, x: Array, step: float) -> Array:
    """A multiple of ``x`` at which the prox starts or stops zeroing an entry, or leaving it alone."""

    def regime(factor: float) -> bytes:
        u = subject.prox(factor * x, step)
        return np.array([u == 0, u == factor * x]).tobytes()

    here = regime(1.0)
    near, far = 1.0, next((factor for factor in (2, 0.5, 8, 0.1, 64, 0.01) if regime(factor) != here), 1.0)
    while (middle := 0.5 * (near + far)) not in (near, far):
        near, far = (middle, far) if regime(middle) == here else (near, middle)
    return x * (near if x.flat[0] > 0 else far)


def _first_failure(laws: list[_Law], trials: Iterator[Trial]) -> tuple[_Law, Trial, Exception] | None:
    for trial in trials:
        for law in laws:
            if (error := attempt(law, trial)) is not None:
                return law, trial, error
    return None


def _simpler(x: Array, step: float, move: int) -> Iterator[tuple[Array, float]]:
    """Cases to try in place of this one: move 0 changes it as a whole, and each later one an entry."""
    if move == 0:
        top = np.abs(x).max() or 1.0
        yield from ((rounded(x / top, 2), 1.0), (rounded(x / step, 2), 1.0), (x, 1.0))
        for digits in (1, 2, 3, 6):
            yield from ((rounded(x, digits), step), (x, float(rounded(step, digits))))
        for part in np.array_split(np.flatnonzero(x), 4):
            y = x.copy()
            y.flat[part] = 0.0
            yield y, step
    elif entry := x.flat[move - 1]:
        for value in (
            0.0,
            1.0,
            -1.0,
            2.0,
            *(rounded(entry, digits) for digits in (1, 2, 3, 4, 6, 9)),
            -entry,
        ):
            y = x.copy()
            y.flat[move - 1] = value
            yield y, step


def _complexity(x: Array, step: float) -> int:
    return sum(len(repr(value)) + (value != 1) for value in [step, *x[x != 0].tolist()])


def _shrink(law: _Law, trial: Trial, error: Exception) -> tuple[Trial, Exception]:
    """A case that fails in the same way, with as many zeros and as few digits as a greedy search finds."""
    attempts, before = 0, None
    while trial is not before:
        before = trial
        for move in [0] * 4 + list(range(1, min(trial.x.size, _SHRINK_ATTEMPTS) + 1)):
            current = _complexity(trial.x, trial.step)
            for x, step in _simpler(trial.x, trial.step, move):
                if attempts < _SHRINK_ATTEMPTS and _complexity(x, step) < current:
                    attempts += 1
                    smaller = Trial(trial.subject, x, step)
                    if type(found := attempt(law, smaller)) is type(error) and found is not None:
                        trial, error = smaller, found
                        break
    return trial, error


def _report(law: _Law, trial: Trial, error: Exception) -> AssertionError:
    tol = "" if trial.subject.tol == 1e-10 else f", tol={trial.subject.tol!r}"
    return failure(
        repr(trial.op),
        law,
        error,
        f"x, step = np.array({trial.x.tolist()}), {trial.step!r}",
        f"pk.testing.check_prox(op, at=(x, step), laws={law.__name__!r}{tol})",
        given=", with op as the operator",
        where=f"for an input of shape {trial.x.shape}, ",
    )
