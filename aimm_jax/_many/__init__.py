"""One model fitted to many data sets. Each fit is an ordinary call of `sample`."""

import contextlib
import os
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import PRNGKeyArray, PyTree

from .._base.devices import read_mesh
from .._base.programs import make_room
from .._base.random import fast_key
from .._base.staging import Partitioned, is_eager, on_cpu
from .._base.storage import Location
from .._base.traced import unchanging
from .._base.trees import is_key
from .._diagnostics.status import SamplingWarning
from .._result.result import Result
from .._run.progress import is_wanted
from .._sample import sample
from .._target.defensive import Start
from .._target.density import LogDensity
from .._target.host import AbstractHostDensity
from .._target.model import Model
from .fits import Failure, Fits, has_failed
from .schedulers import InBatches, InThreads, InTurn

# Beyond so many compilations, the caller is told how to avoid them.
_MANY_SHAPES = 4
# A save looks through its folder, so one folder holds no more checkpoints than this.
_FILES_A_FOLDER = 1000


def sample_many(
    logdensity: LogDensity | Sequence[LogDensity | Model],
    start: Start | None = None,
    *,
    key: PRNGKeyArray,
    args: list[PyTree] | None = None,
    warm_start: Result | Sequence[Result | Failure | None] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    **settings: Any,
) -> Fits:
    """Fit one model to many data sets, each with its own modes, evidence and verdict.

    A set that fails spoils no other. The call raises only if every set raises.

    Args:
        logdensity: `(position, args) -> scalar`, as for `sample`; or a list with a model for each
            data set, such as those of `from_numpyro`.
        start: As for `sample`, and shared by all the sets.
        key: A JAX key, from which set `i` gets `jax.random.fold_in(key, i)`; or an array with a
            key for each set.
        args: A list of data sets. They may differ in shape, but each shape compiles anew.
        warm_start: An earlier result for all the sets, or one for each, such as an earlier return
            of this function. A set whose own earlier run failed begins afresh.
        progress: Whether to show a bar; by default, only in a terminal or a notebook.
        checkpoint: A folder in which each set keeps its checkpoint. The same call resumes from it.
        mesh: A `jax.sharding.Mesh` of this process's devices, over which the sets are sharded.
        **settings: Any other argument of `sample` but `throw`. Each applies to every set on its
            own, and so does a budget.
    """
    if not is_eager():
        raise ValueError(
            "`sample_many` works only outside `jax.jit` and `jax.vmap`. Inside, map `sample`."
        )
    if "throw" in settings:
        raise TypeError("`sample_many` has no `throw`: a set that fails is marked in `ok`.")
    sets, shown = _read_sets(logdensity, args, key, warm_start), is_wanted(progress)
    has_black_box = any(map(_is_on_host, sets))
    has_budget = any(settings.get(name) is not None for name in ("max_evaluations", "max_seconds"))
    calls_host = has_black_box or has_budget
    sharding = _read_mesh(mesh, calls_host)
    folder = None if checkpoint is None else _read_folder(checkpoint)
    groups = {None: list(range(len(sets)))} if has_black_box else _group(sets)
    if len(groups) > _MANY_SHAPES:
        warnings.warn(
            f"The {len(sets):,} data sets have {len(groups):,} different shapes or functions, and "
            "each compiles anew. Give one function its data in `args`, and pad the data to a few "
            "lengths, with a mask that keeps the padding out of the log density.",
            stacklevel=2,
        )
    outcomes: dict[int, Result | Failure] = {}

    def fit(i: int) -> None:
        own = {"checkpoint": folder and _file(folder, i), "progress": False, "throw": False}
        try:
            result = sample(start=start, **sets[i]._asdict(), **own, **settings)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)
            outcomes[i] = Failure(error)
        else:
            # An accelerator's memory is for the runs that are still going.
            outcomes[i] = result if on_cpu() else jax.device_get(result)
        count(outcomes[i])

    with _counting(len(sets), shown) as count, unchanging():
        for shape, indices in groups.items():
            make_room(shape)
            if calls_host:
                InTurn(fit, indices).work()
            elif sharding is None and on_cpu():
                InThreads(fit, indices).work()
            else:
                InBatches(fit, indices, sharding).work()
    fits = Fits(outcomes[i] for i in range(len(sets)))
    if fits and len(fits.errors) == len(fits):
        fits.errors[0].add_note("Every data set raised an error. This one is the first set's.")
        raise fits.errors[0]
    if not fits.ok.all():
        warnings.warn(fits.message, SamplingWarning, stacklevel=2)
    return fits


class _DataSet(NamedTuple):
    """The arguments of `sample` that differ from set to set."""

    logdensity: LogDensity | Model
    args: PyTree
    key: PRNGKeyArray
    warm_start: Result | None


def _read_sets(
    logdensity: Any, args: list[PyTree] | None, key: PRNGKeyArray, warm_start: Any
) -> list[_DataSet]:
    has_models = isinstance(logdensity, list | tuple)
    # A tuple is as likely to be one data set's columns.
    if not isinstance(args, list) and not (has_models and args is None):
        raise TypeError(
            "`args` must be a list with one item for each data set, such as `list(rows)`; or "
            f"`logdensity` a list of models. Got {type(args).__name__} for `args`."
        )
    number = len(logdensity if args is None else args)

    def for_each(name: str, value: Any, is_many: bool) -> Sequence[Any]:
        if is_many and len(value) != number:
            raise ValueError(f"There are {number:,} data sets, but `{name}` has {len(value):,}.")
        return value if is_many else [value] * number

    has_keys = np.ndim(key) == (1 if is_key(key) else 2)
    keys = list(for_each("key", key, has_keys))
    for one in keys[:1]:
        fast_key(one)
    if has_starts := isinstance(warm_start, Sequence):
        warm_start = [None if has_failed(fit) else fit for fit in warm_start]
    earlier = for_each("warm_start", warm_start, has_starts)
    columns = (
        for_each("logdensity", logdensity, has_models),
        for_each("args", args, args is not None),
        keys if has_keys else [jax.random.fold_in(key, i) for i in range(number)],
        earlier,
    )
    return [_DataSet(*row) for row in zip(*columns, strict=True)]


def _is_on_host(one: _DataSet) -> bool:
    function = one.logdensity.logdensity if isinstance(one.logdensity, Model) else one.logdensity
    return isinstance(function, AbstractHostDensity)


def _group(sets: list[_DataSet]) -> dict[Hashable, list[int]]:
    """The indices of the sets that have each function and shape."""
    groups: dict[Hashable, list[int]] = {}
    for i, (function, args, _, _) in enumerate(sets):
        if isinstance(function, Model):
            function, args = function.logdensity, function.args
        held = Partitioned(function), Partitioned(args, eqx.is_array_like)
        leaves, structure = jax.tree.flatten(held)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(i)
    return groups


def _read_mesh(mesh: Mesh | None, calls_host: bool) -> NamedSharding | None:
    sharding = read_mesh(mesh, 0, ())
    if sharding is not None and calls_host:
        raise ValueError(
            "With a `black_box`, `max_evaluations` or `max_seconds`, every batch of evaluations "
            "calls the host, so the sets cannot be sharded. Drop `mesh`."
        )
    if sharding is not None and not sharding.is_fully_addressable:
        raise ValueError(
            "`mesh` spans several processes. Give each process its own share of the sets and of "
            "their keys, and a mesh of `jax.local_devices()`."
        )
    return sharding


def _read_folder(location: Location) -> Path:
    if not isinstance(location, str | os.PathLike):
        raise TypeError(f"`checkpoint` must be the path of a folder; got {location!r}.")
    folder = Path(location).expanduser().resolve()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"`checkpoint` must be the path of a folder, which {folder} is not.")
    folder.mkdir(exist_ok=True)
    return folder


def _file(folder: Path, index: int) -> Path:
    inner = folder / str(index - index % _FILES_A_FOLDER)
    inner.mkdir(exist_ok=True)
    return inner / f"{index}.npz"


@contextlib.contextmanager
def _counting(total: int, shown: bool) -> Iterator[Callable[[Result | Failure], None]]:
    """A function to call with each set's outcome, which moves the bar."""
    if not shown:
        yield lambda _: None
        return
    from tqdm import tqdm

    num_bad = 0

    def count(outcome: Result | Failure) -> None:
        nonlocal num_bad
        num_bad += not outcome.ok
        bar.set_postfix_str(f"{num_bad:,} not ok", refresh=False)
        bar.update()

    with tqdm(total=total, desc="fitting", unit="set", dynamic_ncols=True, smoothing=0) as bar:
        yield count
