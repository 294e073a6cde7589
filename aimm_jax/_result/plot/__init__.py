"""Pictures of a result. Matplotlib is imported when the first one is drawn."""

from typing import Any

from ..._diagnostics.status import FATAL
from ..columns import require_one_run
from ..fields import AbstractResult
from .corner import corner
from .courses import traces, warmup
from .panels import Names, choose


def plot(result: AbstractResult, kind: str, names: Names, ax: Any) -> Any:
    if kind not in ("corner", "trace", "warmup"):
        raise ValueError(f'`kind` must be "corner", "trace" or "warmup"; got {kind!r}.')
    require_one_run(result, "plot")
    if kind == "warmup":
        if names is not None:
            raise ValueError('`names` does not apply to `kind="warmup"`, which shows no parameter.')
        return warmup(result.warmup, ax)
    if int(result.status) & FATAL:
        raise ValueError(f"The run failed, so it has no draws to plot. {result.message}")
    chosen, note = choose(result, names)
    figure = corner(result, chosen, ax) if kind == "corner" else traces(chosen, ax)
    if note and ax is None:
        figure.suptitle(note)
    return figure
