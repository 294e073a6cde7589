"""A hash of all that an object holds or can read, which shows when it has been edited in place.

Tracing bakes into a program whatever a function finds in a table, an attribute, a closure or a
global. JAX keys the program by the object alone, and so would go on answering for the old data.
"""

import collections
import contextlib
import dis
import functools
import gc
import hashlib
import os
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.core
import numpy as np

# Their `repr` says all there is to them.
_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, range})
# The objects of these packages change as they work, and hold no data that tracing would read.
_MACHINERY = ("logging", "threading", "multiprocessing", "concurrent", "pytensor", "pymc")
_RUNNING = (types.FrameType, types.GeneratorType, types.CodeType, jax.core.Tracer)
_LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
        Path(__file__).parents[1],
    )
)
# As many as JAX keeps programs.
_MOST_EXCUSES = 4096

_excused: collections.OrderedDict[bytes, bytes] = collections.OrderedDict()


class Opaque:
    """Marks an object whose contents never enter a program, or are never edited."""


def edition(root: Any) -> bytes:
    """Equal at two moments only if nothing that `root` reaches was edited in between."""
    found = _fingerprint(root)
    return _excused.get(found, found)


def excuse(root: Any, earlier: bytes) -> None:
    """Count `root` as still in its `earlier` edition: only our own calls have changed it since.

    A density that counts its calls, or fills a cache, would otherwise compile on every run.
    """
    if (found := _fingerprint(root)) != earlier:
        _excused[found] = earlier
        if len(_excused) > _MOST_EXCUSES:
            _excused.popitem(last=False)


def _fingerprint(root: Any) -> bytes:
    digest, waiting = hashlib.sha256(), [root]
    # Holding each object keeps its id from passing to another.
    seen: dict[int, tuple[int, Any]] = {}
    while waiting:
        thing = waiting.pop()
        if type(thing) in _ATOMS:
            digest.update(f"{thing!r},".encode())
        elif id(thing) in seen:
            digest.update(f"@{seen[id(thing)][0]}".encode())
        else:
            if type(thing) is not tuple:
                seen[id(thing)] = len(seen), thing
            parts = list(_open(thing, digest))
            digest.update(f"{type(thing).__name__}({len(parts)})".encode())
            waiting += parts
    return digest.digest()


def _open(thing: Any, digest: Any) -> Iterable[Any]:
    """The objects that `thing` leads to. Its own bytes, if it has any, go into `digest`."""
    kind = type(thing)
    package = str(getattr(kind, "__module__", "")).partition(".")[0]
    if issubclass(kind, Opaque) or package in _MACHINERY:
        return ()
    if issubclass(kind, _RUNNING):
        return [id(thing)]
    if kind in (list, tuple):
        return [repr(thing)] if _ATOMS.issuperset(map(type, thing)) else thing
    if kind is dict:
        return [*thing, *thing.values()]
    if kind is types.FunctionType:
        return _open_function(thing)
    if issubclass(kind, type | types.ModuleType):
        return _open_namespace(thing)
    if kind is jax.tree_util.PyTreeDef:
        return [thing.node_data(), *thing.children()]
    if hasattr(kind, "__array__") and _hash_table(thing, digest):
        return ()
    attributes = getattr(thing, "__dict__", None) if kind.__dictoffset__ else None
    # A jitted function refers to JAX's registry of pytrees, and so to half the classes there are.
    parts = [attributes, *(() if package == "jaxlib" else gc.get_referents(thing))]
    if issubclass(kind, dict):
        parts += dict.keys(thing)
    # An object written in C, such as a date or a `bytearray`, shows its value in one of these ways.
    with contextlib.suppress(TypeError, ValueError, BufferError):
        digest.update(memoryview(thing).tobytes())
    if attributes is None and kind.__hash__ not in (None, object.__hash__):
        with contextlib.suppress(TypeError):
            parts.append(hash(thing))
    return parts


def _hash_table(table: Any, digest: Any) -> bool:
    """Hash an array or a table, if it lets us. A pickle has its labels but not its caches."""

    def as_array() -> None:
        array = np.asarray(table)
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8))

    def as_pickle() -> None:
        sink: Any = types.SimpleNamespace(write=digest.update)
        pickler = pickle.Pickler(sink, protocol=4)
        pickler.fast = True  # Or equal tables would differ in which of their strings are shared.
        pickler.dump(table)

    is_plain = type(table) is np.ndarray or isinstance(table, jax.Array | np.generic)
    for way in (as_array, as_pickle) if is_plain else (as_pickle, as_array):
        with contextlib.suppress(Exception):  # A foreign class may refuse in any way.
            way()
            return True
    return False


def _is_library(file: Any) -> bool:
    return not isinstance(file, str) or file.startswith((*_LIBRARIES, "<frozen"))


def _open_function(function: types.FunctionType) -> Iterable[Any]:
    """Of a library's globals only arrays count: the rest is code and its caches."""
    code, space = function.__code__, function.__globals__
    read = [space[name] for name in _global_names(code) if name in space]
    if _is_library(code.co_filename):
        read = [value for value in read if hasattr(type(value), "__array__")]
    own = function.__closure__, function.__defaults__, function.__kwdefaults__, vars(function)
    return [code, *own, *read]


@functools.lru_cache(maxsize=_MOST_EXCUSES)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    steps = dis.get_instructions(code)
    names = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    inner = (_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(sorted(set(names).union(*inner)))


def _open_namespace(space: type | types.ModuleType) -> Iterable[Any]:
    """The members of a class or a module of the user's; of a library's, only its name."""
    is_class = isinstance(space, type)
    module = sys.modules.get(space.__module__) if is_class else space
    about = vars(module) if isinstance(module, types.ModuleType) else {}
    # A notebook's `__main__` has no file, nor has a module that is built into Python.
    if about.get("__name__") != "__main__" and _is_library(about.get("__file__")) and about:
        return [space.__name__]
    members = {
        name: value
        for name, value in vars(space).items()
        if not name.startswith(("__", "_abc_")) or isinstance(value, types.FunctionType)
    }
    return [members, space.__bases__ if is_class else None]
