"""Checkpoints of earlier format versions, brought up to the present one."""

import numpy as np

Arrays = dict[str, np.ndarray]

# A checkpoint names each array by its path. These are the steps of a path that version 2 renamed.
_RENAMED = {
    "witnesses": "candidates",
    "newcomers": "latest",
    "anchors": "origins",
    "assisted": "needs_local_moves",
    "num_lanes": "num_subchains",
}


def from_version_1(saved: Arrays, fresh: Arrays) -> Arrays:
    """The saved arrays under their present names, and those of a `fresh` run for the rest."""
    renamed = {
        ".".join(_RENAMED.get(step, step) for step in name.split(".")): array
        for name, array in saved.items()
    }
    return {name: renamed.get(name, array) for name, array in fresh.items()}
