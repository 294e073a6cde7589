"""A result as a file: its arrays by name, and its structure as JSON.

Loading imports nothing and runs nothing that the file names. It builds only the classes given to
it, the built-in containers, and the structure of a `like` that the caller supplies. Any other class
comes back as a stand-in.
"""

import collections
import dataclasses
import datetime
import functools
import json
import re
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import PyTreeDef, keystr
from jaxtyping import PyTree

from .._base.devices import Team, fetch
from .._base.staging import replace
from .._base.storage import Format, Location, as_path
from .._base.trees import is_traced
from .._diagnostics.convergence import Values
from .._method import Course, Search
from .._migrations.warp import Coupling, Margins, Warp, Warped
from .._proposal.curved import Curved, TriangularMap
from .._proposal.mixture import Mixture
from .._search.table import no_peaks
from .._target.model import Labels
from .._target.space import Box, Space
from .fields import AbstractResult

FORMAT = Format("result", 5)
_FIRST_WITH_PEAKS = 4
# The fields that version 5 renamed.
_RENAMED = {(Curved, "warp"): "flow", (Box, "seam"): "cut"}

_PARTS = (Box, Course, Curved, Labels, Mixture, Search, Space, TriangularMap)
_PARTS += (Coupling, Margins, Warp, Warped)
_SEQUENCES = {"tuple": tuple, "list": list}
_MAPPINGS = {"dict": dict, "OrderedDict": collections.OrderedDict}
_MOMENTS = {"datetime": datetime.datetime, "date": datetime.date, "time": datetime.time}
# One step of a path, as JAX writes it: an attribute, or a key or index in brackets.
_STEP = re.compile(r"""\.\w+|\[(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^]'"])*]""")

# An object in the header's JSON. What its values are depends on its keys.
Node = dict[str, Any]

R = TypeVar("R", bound=AbstractResult)
M = TypeVar("M", bound=eqx.Module)


def save(result: AbstractResult, location: Location) -> None:
    path = as_path(location, "path")
    if is_traced(result):
        raise ValueError("A result can be saved only outside `jax.jit` and `jax.vmap`.")
    arrays: dict[str, Values] = {}
    header = {"result": _write_fields(result, "", arrays)}
    shardings = (x.sharding for x in arrays.values() if isinstance(x, jax.Array))
    team = Team(next((s for s in shardings if not s.is_fully_addressable), None))
    fetched = fetch(arrays)
    for name, array in fetched.items():
        if array.dtype.kind not in "biufc":
            raise TypeError(f"`{name}` has the dtype {array.dtype}, which a file cannot hold.")
    team.delegate(lambda: FORMAT.write(path, header, fetched))


def _write_fields(module: eqx.Module, prefix: str, arrays: dict[str, Values]) -> Node:
    def write(field: dataclasses.Field) -> Node:
        value = getattr(module, field.name)
        # A NumPy scalar is a label in a static field, and an array with a dtype in any other.
        if not field.metadata.get("static"):
            value = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, np.generic) else x, value)
        return _write(value, prefix + field.name, arrays)

    return {field.name: write(field) for field in dataclasses.fields(module)}


def _write(value: PyTree, name: str, arrays: dict[str, Values]) -> Node:
    if type(value) in _PARTS:
        return {"part": type(value).__name__, "fields": _write_fields(value, f"{name}.", arrays)}
    if isinstance(value, PyTreeDef):
        return {"structure": _write_structure(value)}
    pairs, structure = jax.tree.flatten_with_path(value)
    leaves = []
    for path, leaf in pairs:
        if isinstance(leaf, jax.Array | np.ndarray):
            arrays[name + keystr(path)] = leaf
            leaves.append({"array": name + keystr(path)})
        else:
            leaves.append(_write_label(leaf))
    return {"structure": _write_structure(structure), "leaves": leaves}


def _write_structure(structure: Any) -> Node | str | None:
    node = structure.node_data()
    if node is None:
        return "leaf"
    (kind, keys), children = node, [_write_structure(child) for child in structure.children()]
    if kind is type(None):
        return None
    if kind in _SEQUENCES.values():
        return {"node": kind.__name__, "children": children}
    if kind in _MAPPINGS.values():
        return {"node": kind.__name__, "keys": list(map(_write_label, keys)), "children": children}
    if issubclass(kind, tuple) and (fields := list(getattr(kind, "_fields", ()))):
        return {"node": "namedtuple", "name": kind.__name__, "keys": fields, "children": children}
    return {"node": "custom", "name": kind.__name__, "children": children}


def _write_label(label: Any) -> Node | str | float | None:
    """A dict's key, or a label on an axis."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        return {"dtype": label.dtype.name, "ticks": int(label.astype(np.int64))}
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return {"tuple": list(map(_write_label, label))}
    for name, kind in _MOMENTS.items():
        if isinstance(label, kind):
            return {"moment": name, "text": label.isoformat()}
    message = f"A label of type {type(label).__name__} is saved as its text."
    warnings.warn(message, stacklevel=1)
    return str(label)


def _read_label(label: Node | str | float | None) -> Hashable:
    if not isinstance(label, dict):
        return label
    if "ticks" in label:
        return np.int64(label["ticks"]).astype(label["dtype"])
    if "tuple" in label:
        return tuple(map(_read_label, label["tuple"]))
    return _MOMENTS[label["moment"]].fromisoformat(label["text"])


@functools.cache
def _stand_in(name: str, fields: tuple[str, ...]) -> Callable[..., tuple]:
    """One class for all loads, so that their pytrees match."""
    return collections.namedtuple(name, fields, rename=True)


def _skeleton(node: Node | str | None, paths: Iterator[str], depth: int = 0) -> PyTree:
    """A pytree of the saved structure, whose leaves are their `paths`.

    Only those paths record the names of a custom class's fields.
    """
    if not isinstance(node, dict):
        return None if node is None else next(paths, "")
    kind, children = node["node"], [_skeleton(x, paths, depth + 1) for x in node["children"]]
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](children)
    if kind in _MAPPINGS:
        return _MAPPINGS[kind](zip(map(_read_label, node["keys"]), children, strict=True))
    if kind == "namedtuple":
        return _stand_in(node["name"], tuple(node["keys"]))(*children)
    steps = [
        "".join(
            step
            for leaf in jax.tree.leaves(child)[:1]
            for step in _STEP.findall(leaf)[1 + depth :][:1]
        )
        for child in children
    ]
    if steps and all(step.startswith("['") for step in steps) and len(set(steps)) == len(steps):
        return collections.OrderedDict(zip((step[2:-2] for step in steps), children, strict=True))
    name = node["name"] if node["name"].isidentifier() else "Node"
    return _stand_in(name, tuple(step.removeprefix(".") for step in steps))(*children)


def on_device(array: np.ndarray) -> Values:
    """JAX would round float64 to float32 unless it is on, so such an array stays in NumPy."""
    return jax.device_put(array) if jax.dtypes.result_type(array) == array.dtype else array


def load(kind: type[R], location: Location, like: PyTree) -> R:
    path = as_path(location, "path")
    with path.open("rb") as file:
        header, arrays = FORMAT.read(file, path)
    given = jax.tree.structure(like)
    parts = [given, *given.children()] if type(like) is tuple else [given]
    structures = {json.dumps(_write_structure(part)): part for part in parts}

    def read_fields(kind: type[M], saved: Node) -> M:
        values = {_RENAMED.get((kind, name), name): read(value) for name, value in saved.items()}
        defaults = {field.name: field.default for field in dataclasses.fields(kind)}
        values = {name: values.get(name, default) for name, default in defaults.items()}
        if missing := [name for name, value in values.items() if value is dataclasses.MISSING]:
            raise KeyError(*missing)
        return replace(object.__new__(kind), **values)

    def read(value: Node) -> PyTree:
        if "part" in value:
            return read_fields({p.__name__: p for p in _PARTS}[value["part"]], value["fields"])
        if (saved := json.dumps(value["structure"])) not in structures:
            paths = (f".{x['array']}" if is_array(x) else "" for x in value.get("leaves", ()))
            structures[saved] = jax.tree.structure(_skeleton(value["structure"], paths))
        structure = structures[saved]
        if "leaves" not in value:
            return structure
        return structure.unflatten(map(read_leaf, value["leaves"]))

    def is_array(leaf: object) -> bool:
        return isinstance(leaf, dict) and "array" in leaf

    def read_leaf(leaf: Node) -> object:
        return on_device(arrays[leaf["array"]]) if is_array(leaf) else _read_label(leaf)

    try:
        result = read_fields(kind, header["result"])
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}.") from error
    if header["version"] < _FIRST_WITH_PEAKS:
        means = result.mixture.means
        peaks = no_peaks(means.shape[:-2], means.shape[-1], means.dtype)
        result = replace(result, peaks=tuple(map(on_device, peaks)))
    draws, aux = result.draws, result.aux
    known = [jax.tree.structure(tree) for tree in (draws, aux, (draws, aux))]
    known += [] if result.mixture.space is None else [result.mixture.space.structure]
    if like is not None and given not in known:
        raise ValueError(f"`like` must have the saved structure, {known[0]}; got {given}.")
    return result
