"""The base class of everything that users pickle."""

import copy
import pickle
import pkgutil
import subprocess
import sys
import threading

import cloudpickle
import joblib
import public_surface
import pytest
import stored_samples as samples
from sklearn.base import BaseEstimator

import proxkit as pk
from proxkit.core import _pickling
from proxkit.core._pickling import Stored


class Plain(Stored):
    _transient = ("_lock",)
    _lock = None

    def __init__(self):
        self.values, self._lock = [1, 2], threading.Lock()


class Slotted(Plain):
    __slots__ = ("extra",)

    def __init__(self):
        super().__init__()
        self.extra = 3


class OwnState(Plain):
    def __getstate__(self):
        return [self.values]

    def __setstate__(self, state):
        [self.values] = state


class OwnUpdate(Plain):
    def __setstate__(self, state):
        vars(self).update(state)


class OwnReduce(Plain):
    def __reduce__(self):
        return OwnReduce, ()


class Renamed(Stored):
    @classmethod
    def _migrate(cls, state, version):
        state["new"], state["was"] = state.pop("old"), version
        return super()._migrate(state, version)


@pytest.mark.parametrize("kind", [Plain, Slotted, OwnState, OwnUpdate, OwnReduce])
def test_subclasses_pickle_and_copy(kind, tmp_path):
    thing = kind()
    joblib.dump(thing, tmp_path / "thing")
    twins = [pickle.loads(pickle.dumps(thing, protocol)) for protocol in range(pickle.HIGHEST_PROTOCOL + 1)]
    for twin in [*twins, joblib.load(tmp_path / "thing"), copy.deepcopy(thing), copy.copy(thing)]:
        assert type(twin) is kind and twin.values == [1, 2] and set(vars(twin)) <= {"values", "_lock"}
        assert getattr(twin, "extra", None) == getattr(thing, "extra", None)


def test_a_shallow_copy_shares_what_a_pickle_drops():
    thing = Plain()
    assert copy.copy(thing)._lock is thing._lock and copy.copy(thing).values is thing.values
    assert pickle.loads(pickle.dumps(thing))._lock is None


def test_a_cycle_survives():
    thing = Plain()
    thing.me = thing
    twin = pickle.loads(pickle.dumps(thing))
    assert twin.me is twin


def test_a_local_class_travels_by_value():
    class Local(Stored):
        def total(self):
            return sum(self.values)

    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).total())"
    thing = Local()
    thing.values = [1, 2]
    run = subprocess.run([sys.executable, "-c", code], input=cloudpickle.dumps(thing), capture_output=True)
    assert run.stdout.strip() == b"3", run.stderr


def test_only_an_older_format_is_migrated(monkeypatch):
    thing = Renamed()
    thing.old, version = 5, _pickling.FORMAT
    saved = pickle.dumps(thing)
    assert vars(pickle.loads(saved)) == {"old": 5}
    monkeypatch.setattr(_pickling, "FORMAT", version + 1)
    assert vars(pickle.loads(saved)) == {"new": 5, "was": version}
    assert vars(copy.copy(thing)) == vars(copy.deepcopy(thing)) == {"old": 5}


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_pickling, "FORMAT", 99)
        saved = pickle.dumps(Plain())
    with pytest.raises(pickle.UnpicklingError, match="newer proxkit, in format 99"):
        pickle.loads(saved)


def test_a_class_is_found_after_it_has_moved(monkeypatch):
    def defined_in(module):
        return type("Wanderer", (Stored,), {"__module__": module})

    monkeypatch.setattr(_pickling, "_classes", {})
    saved = pickle.dumps(defined_in("proxkit.core._here")())
    assert b"_here" not in saved
    for module in ("proxkit.core._there", "proxkit.linops._elsewhere"):
        _pickling._classes.clear()
        moved = defined_in(module)
        assert type(pickle.loads(saved)) is moved
    _pickling._classes.clear()
    with pytest.raises(pickle.UnpicklingError, match=r"holds a proxkit\.core\.Wanderer"):
        pickle.loads(saved)


def test_every_class_that_users_hold_has_a_stable_name_of_its_own():
    for folder in pkgutil.iter_modules(pk.__path__):
        _pickling._load(folder.name)
    held = (pk.ProxOperator, pk.SmoothTerm, pk.LinearMap, pk.Solver, pk.Sieve, pk.Problem, pk.Result)
    estimators = [kind for kind in family(BaseEstimator) if getattr(pk, kind.__name__, None) is kind]
    assert estimators and [kind for kind in (*held, *estimators) if not issubclass(kind, Stored)] == []
    ours = {kind for kind in family(Stored) if _pickling.stable_name(kind) and kind.__name__ != "Wanderer"}
    hidden = [kind for kind in ours if _pickling.find_class(_pickling.stable_name(kind)) is not kind]
    # Only a private base, which has no instances of its own, may lose its name to another class.
    public = list(public_surface.exported().values())
    assert [kind for kind in hidden if not kind.__subclasses__() or any(kind is p for p in public)] == []


def family(kind):
    return [member for child in kind.__subclasses__() for member in (child, *family(child))]


@pytest.mark.parametrize("name", samples.methods())
def test_solving_adds_nothing_to_the_pickle_of_a_problem(name):
    method, key = samples.methods()[name]
    problem = samples.problems()[key]
    before = len(pickle.dumps(problem))
    samples.run(method, problem)
    assert len(pickle.dumps(problem)) <= before + 100  # a map's norm is kept
