"""Checkpoints of earlier format versions, brought up to the present one."""

import numpy as np

from .._methods.population.state import Stage
from .._problem.reach import Reach

Arrays = dict[str, np.ndarray]

# A checkpoint names each array by its path. These are the steps of a path that version 2 renamed.
_RENAMED = {
    "witnesses": "candidates",
    "newcomers": "latest",
    "anchors": "origins",
    "assisted": "needs_local_moves",
    "num_lanes": "num_subchains",
}


# Version 1 had no scouts, so a run that had found the support sends them next.
_SEARCHING = "state.schedule.searching"


def from_version_1(saved: Arrays, fresh: Arrays) -> Arrays:
    """The saved arrays under their present names, and those of a `fresh` run for the rest."""
    renamed = {
        ".".join(_RENAMED.get(step, step) for step in name.split(".")): array
        for name, array in saved.items()
    }
    if _SEARCHING in saved:
        renamed |= _population(renamed, fresh)
    return {name: renamed.get(name, array) for name, array in fresh.items()}


def _population(saved: Arrays, fresh: Arrays) -> Arrays:
    """What the default method's state lacked, or held in another size."""
    stage = Stage.SUPPORT if saved[_SEARCHING] else Stage.SCOUT
    stage = Stage.ADAPT if saved["state.report.is_warm"] else stage
    # The saved walkers may be anywhere.
    reach = Reach.unlimited(len(fresh["state.reach.low"]))
    added = {"schedule.stage": stage, "reach.low": reach.low, "reach.high": reach.high}
    if saved["state.schedule.temperature"] == 1:
        added["survey.log_known"] = saved["state.schedule.level"]
    arrays = {f"state.{name}": np.asarray(array) for name, array in added.items()}
    # A black box had more walkers than it now gets.
    before, now = (len(x["state.walkers.position"]) for x in (saved, fresh))
    spaced = np.linspace(0, before, now, endpoint=False).astype(int)
    for name, array in saved.items():
        if name in fresh and (array.shape[:1], fresh[name].shape[:1]) == ((before,), (now,)):
            arrays[name] = array[spaced]
    return arrays
