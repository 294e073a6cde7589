import collections
import dataclasses
import datetime
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aimm_jax as aimm
from aimm_jax._base import storage
from aimm_jax._base.staging import replace
from aimm_jax._method import Search
from aimm_jax._result import file as result_file
from aimm_jax._target.model import Labels
from aimm_jax._target.space import Space
from tests.run import small

X, Y = np.zeros(()), np.zeros(1)


class Pair(NamedTuple):
    slope: object
    offset: object


class Line(eqx.Module):
    slope: object
    offset: object


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.npz"


def reshaped(result, position, bounds=None):
    """The same result, as if its two coordinates had this structure."""
    space = Space.of(position, bounds)
    names = ("draws", "ess", "ess_tail", "rhat", "mcse_mean", "mcse_sd")
    fields = {name: space.unflatten(np.asarray(getattr(result, name)["x"])) for name in names}
    return replace(result, mixture=replace(result.mixture, space=space), **fields)


@pytest.mark.parametrize(
    "position",
    [
        np.zeros(2),
        (X, Y),
        [X, (None, Y)],
        {"a.b": X, "a": {"b": Y}},
        {"θ/1\0": X, "header.json": Y},
        {1: X, 2: Y},
        {("a", 1): X, ("a", 2): Y},
        collections.OrderedDict(z=X, a=Y),
    ],
    ids=str,
)
def test_a_result_comes_back_whole(path, unbroken, position):
    result = reshaped(unbroken, position, bounds=(-3.0, None))
    result.save(path)
    loaded = aimm.Result.load(path)
    small.assert_identical(loaded, result)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(loaded))
    assert repr(loaded) == repr(result)


def test_a_named_tuple_comes_back_with_its_names(path, unbroken):
    result = reshaped(unbroken, Pair(X, Y))
    result.save(path)
    loaded = aimm.Result.load(path)
    np.testing.assert_array_equal(loaded.draws.offset, result.draws.offset)
    assert jax.tree.structure(loaded.draws) == loaded.mixture.space.structure
    small.assert_identical(aimm.Result.load(path, like=Pair(0, 0)), result)


def test_a_custom_class_comes_back_as_a_stand_in_or_with_like(path, unbroken):
    result = reshaped(unbroken, {"line": Line(X, Y)})
    result.save(path)
    loaded = aimm.Result.load(path)
    np.testing.assert_array_equal(loaded.draws["line"].offset, result.draws["line"].offset)
    assert jax.tree.structure(loaded.draws) == loaded.mixture.space.structure
    assert repr(loaded) == repr(result)
    small.assert_identical(aimm.Result.load(path, like={"line": Line(0, 0)}), result)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Derived:
    flux: object
    spare: object
    parts: object
    unit: str = dataclasses.field(default="Jy", metadata={"static": True})


@jax.tree_util.register_pytree_node_class
class Keyless:
    def __init__(self, *values):
        self.values = values

    def tree_flatten(self):
        return self.values, None

    @classmethod
    def tree_unflatten(cls, _, values):
        return cls(*values)


def test_derived_values_of_any_class_come_back(path, unbroken):
    x = np.asarray(unbroken.draws["x"])
    table = collections.defaultdict(list, z=x + 3, a=x + 4)
    aux = Derived(x, None, {"it's.[a]": Line(x + 1, Keyless(x + 2, table))})
    result = replace(reshaped(unbroken, Line(X, Y)), aux=aux)
    result.save(path)
    loaded = aimm.Result.load(path).aux
    line = loaded.parts["it's.[a]"]
    found = loaded.flux, line.slope, line.offset[0], line.offset[1]["z"], line.offset[1]["a"]
    for shift, values in enumerate(found):
        np.testing.assert_array_equal(values, x + shift)
    assert isinstance(aimm.Result.load(path, like=Line(0, 0)).draws, Line)
    assert aimm.Result.load(path, like=aux).aux.unit == "Jy"
    small.assert_identical(aimm.Result.load(path, like=(Line(0, 0), aux)), result)


def test_a_like_of_another_structure_is_refused(path, unbroken):
    unbroken.save(path)
    with pytest.raises(ValueError, match="`like` must have the saved structure"):
        aimm.Result.load(path, like={"y": 0})


def test_derived_values_and_the_search_come_back(path, unbroken):
    aux = {"flux": unbroken.draws["x"], "flags": (unbroken.is_accepted,)}
    result = replace(unbroken, aux=aux, search=Search(*map(np.asarray, np.int32([64, 2, 9, 800]))))
    result.save(path)
    small.assert_identical(aimm.Result.load(path), result)


def test_labels_come_back(path, unbroken):
    moments = np.datetime64("2020-01-02T03", "ns"), datetime.datetime(2020, 1, 2, 3)
    coords = (("i", ("a", 2, 0.5, None, ("b", 1))), ("t", (*moments, datetime.date(2020, 1, 2))))
    labels = replace(Labels(dims=(("x", ("i",)),), has_evidence=False), coords=coords)
    replace(unbroken, labels=labels).save(path)
    assert vars(aimm.Result.load(path).labels) == vars(labels)


def test_a_label_that_no_file_can_hold_is_not_lost_in_silence(path, unbroken):
    with pytest.warns(UserWarning, match="complex is saved as its text"):
        replace(unbroken, labels=Labels(coords=(("i", (1j,)),))).save(path)
    assert aimm.Result.load(path).labels.coords == (("i", ("1j",)),)


def test_a_batch_of_results_comes_back(path, unbroken):
    batch = jax.tree.map(lambda x: np.stack([x, x, x]), unbroken)
    batch.save(path)
    small.assert_identical(aimm.Result.load(path), batch)


def test_float64_stays_whole_when_jax_has_it_off(path, unbroken):
    unbroken.save(path)
    with jax.enable_x64(False):
        loaded = aimm.Result.load(path)
        assert loaded.summary() == unbroken.summary()
    small.assert_identical(loaded, unbroken)


def test_what_cannot_be_saved_is_refused(path, unbroken):
    with pytest.raises(ValueError, match=r"only outside `jax\.jit`"):
        jax.jit(lambda result: result.save(path))(unbroken)
    with pytest.raises(TypeError, match="bfloat16"):
        replace(unbroken, draws=np.zeros(2, jnp.bfloat16)).save(path)
    with pytest.raises(FileNotFoundError, match="Cannot write"):
        unbroken.save(path / "below")
    assert not list(path.parent.iterdir())


def test_a_wrong_file_is_refused(path, unbroken):
    with pytest.raises(FileNotFoundError):
        aimm.Result.load(path)
    small.run(checkpoint=path)
    with pytest.raises(ValueError, match="It is an aimm_jax checkpoint"):
        aimm.Result.load(path)
    storage.Format("result", result_file.FORMAT.version + 1).write(path, {}, {})
    with pytest.raises(ValueError, match="Upgrade"):
        aimm.Result.load(path)
    result_file.FORMAT.write(path, {"result": {"draws": {"part": "os.system"}}}, {})
    with pytest.raises(ValueError, match="damaged"):
        aimm.Result.load(path)


def test_a_loaded_result_starts_a_run_on_similar_data_cheaply(path):
    def warm_up_cost(result):
        return np.nanmax(result.warmup.num_evaluations)

    vague = aimm.Normal({"x": np.full(2, 3000.0)}, 1000.0)
    small.run(start=vague, args=small.CENTRE + 0.2 * small.SCALE).save(path)
    cold, loaded = small.run(start=vague), aimm.Result.load(path)
    method = dataclasses.replace(small.DEFAULT, search_effort=0)
    for given in {"start": loaded.mixture}, {"start": vague, "warm_start": loaded}:
        warm = small.run(method=method, **given)
        small.assert_right(warm)
        assert warm_up_cost(warm) < warm_up_cost(cold) / 2
