"""Which columns a picture shows, and the axes that it is drawn on."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base.optional import require
from ..columns import column_names, columns
from ..fields import AbstractResult

Names = str | Sequence[str] | Mapping[str, str] | None

# Unless they are named, only this many columns are shown: more make the panels too small to read.
_MOST_COLUMNS = 8


@dataclasses.dataclass(frozen=True)
class Column:
    """One scalar of the draws. `index` is its place among all of them."""

    index: int
    label: str
    draws: Float[np.ndarray, "chain draw"]


def choose(result: AbstractResult, names: Names) -> tuple[list[Column], str]:
    """The columns that `names` asks for, and a note if some were left out unasked."""
    known, draws = column_names(result), columns(result.draws, 2)

    def find(name: str) -> list[int]:
        return [i for i, k in enumerate(known) if k == name or k.startswith(f"{name}[")]

    def own(i: int) -> tuple[int, str]:
        return i, known[i].replace("$", r"\$")

    names, note = [names] if isinstance(names, str) else names, ""
    if names is None:
        picks = [own(i) for i in range(min(len(known), _MOST_COLUMNS))]
        if len(picks) < len(known):
            note = f"The first {len(picks)} of {len(known)} parameters; `names` picks others"
    elif len(names) and all(map(find, names)):
        picks = [own(i) for name in names for i in find(name)]
        if isinstance(names, Mapping):
            picks = [(i, names[k] + known[i].removeprefix(k)) for k in names for i in find(k)]
    elif not isinstance(names, Mapping) and len(names) == len(known):
        picks = list(enumerate(names))
    else:
        shown = ", ".join(known[:20]) + ", ..." * (len(known) > 20)
        raise ValueError(
            f"`names` must pick from {shown}, or give a label to each of these {len(known)}; "
            f"got {names!r}."
        )
    return [Column(i, label, draws[i].astype(float)) for i, label in picks], note


def grid(ax: Any, shape: tuple[int, int], size: tuple[float, float]) -> tuple[Any, np.ndarray]:
    """The figure and an array of axes: the caller's, or new ones."""
    pyplot = require("matplotlib.pyplot", "plot", "`plot`")
    if ax is None:
        return pyplot.subplots(
            *shape, figsize=size, squeeze=False, sharex="col", layout="constrained"
        )
    axes = np.asarray(ax, dtype=object)
    if axes.size != shape[0] * shape[1] or not all(isinstance(a, pyplot.Axes) for a in axes.flat):
        raise ValueError(
            f"`ax` must hold {shape[0]} × {shape[1]} Matplotlib axes for this plot; got "
            f"{axes.size}. `names` picks fewer parameters."
        )
    return axes.flat[0].figure, axes.reshape(shape)
