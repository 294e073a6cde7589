import collections
import dataclasses
import datetime
import functools
import logging
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from aimm_jax._base.staging import Partitioned, excuse_changes

pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")

GLOBAL = np.zeros(3)
unread = 0


def key(thing):
    return jax.tree.structure(Partitioned(thing))


@dataclasses.dataclass(slots=True)
class Slotted:
    value: object


class Holder:
    def __init__(self, value):
        self.value, self.itself = value, self

    def logdensity(self, x):
        return x * self.value


class Hidden(eqx.Module):
    holder: Holder = eqx.field(static=True)


HOLDERS = {
    "attribute": Holder,
    "slot": Slotted,
    "bound method": lambda a: Holder(a).logdensity,
    "closure": lambda a: lambda x: x * a,
    "default": lambda a: lambda x, y=a: x * y,
    "partial": lambda a: functools.partial(jnp.add, a),
    "decorated": lambda a: jax.vmap(lambda x: x * a),
    "containers": lambda a: types.SimpleNamespace(x={"y": [(collections.deque([a]),)]}),
    "static field": lambda a: Hidden(Holder(a)),
    "class attribute": lambda a: type("Data", (), {"y": a, "__module__": __name__})(),
    "held already": lambda a: Partitioned(Holder(a)),
    "series": lambda a: pd.Series(a, copy=False),
    "dataset": lambda a: xr.Dataset({"y": ("row", a)}),
    "masked array": lambda a: Holder(np.ma.array(a, copy=False)),
    "sparse matrix": lambda a: scipy.sparse.csr_array((a, [0, 1, 2], [0, 3]), copy=False),
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_an_array_edited_in_place_is_noticed_wherever_it_is_held(hold):
    array = np.ones(3)
    thing = hold(array)
    key(thing)  # A library may set an object up when it is first read.
    before = key(thing)
    assert key(thing) == before
    array[1] += 1e-12
    assert key(thing) != before


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (1, 2),
        (-1, -2),
        (1, 1.0),
        ("a", "b"),
        ({"a": 1}, {"b": 1}),
        ({1, 2}, {1, 3}),
        (bytearray(b"a"), bytearray(b"b")),
        (datetime.date(2000, 1, 1), datetime.date(2000, 1, 2)),
        (np.array(["a"], object), np.array(["b"], object)),
        (np.float64(1), np.float64(2)),
        (jnp.zeros(2), jnp.ones(2)),
        (np.sin, np.cos),
        (jnp.sin, jnp.cos),
        (lambda x: x, lambda x: -x),
    ],
)
def test_a_new_value_of_an_attribute_is_noticed(old, new):
    thing = Holder(old)
    before = key(thing)
    thing.value = new
    assert key(thing) != before


def test_a_table_counts_by_its_values_and_labels_and_not_by_its_caches():
    table = pd.DataFrame({"y": [1.0, 2.0], "group": pd.Categorical(["a", "b"])})
    keys = [key(table)]
    assert table.loc[1, "y"] == table["y"].to_numpy()[1] and table.describe().size
    assert key(table) == keys[0]
    table["y"] = np.log(table["y"])
    keys.append(key(table))
    table.loc[0, "group"] = "b"
    keys.append(key(table))
    table.columns = ["z", "group"]
    assert len({*keys, key(table)}) == 4


def test_only_the_globals_that_a_function_reads_count(monkeypatch):
    def helper():
        return sum(GLOBAL[i] for i in range(3))

    def logdensity(x):
        logging.getLogger(x.unread)
        return helper() + prior.std() + jitted(x)

    prior, jitted = scipy.stats.norm(0, 1), jax.jit(jnp.sin)
    before = key(logdensity)
    jax.tree_util.register_static(type("Unrelated", (), {}))
    monkeypatch.setitem(globals(), "unread", 1)
    assert key(logdensity) == before
    monkeypatch.setitem(globals(), "GLOBAL", np.ones(3))
    assert key(logdensity) != before


def test_what_our_own_calls_change_is_no_edit():
    calls, data = [], np.zeros(2)

    def logdensity():
        calls.append(data.sum())

    held = Partitioned(logdensity)
    logdensity()
    excuse_changes(held)
    assert key(logdensity) == jax.tree.structure(held)
    data[0] = 1
    assert key(logdensity) != jax.tree.structure(held)
