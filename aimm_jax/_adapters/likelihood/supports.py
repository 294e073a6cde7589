"""The walls of the parameters in a dict of priors, as each distribution states them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import PyTree

from ..._target.model import Support, support_of


def read_supports(prior: Mapping[str, Any], like: PyTree, periodic: PyTree) -> tuple[Support, ...]:
    """`like` is a position, and `periodic` has flags like it or is None."""
    found = []
    for name, entry in prior.items():
        if (support := getattr(entry, "support", None)) is None:
            continue
        if hasattr(support, "event_dim"):
            from ..numpyro.site import walls_of

            walls = walls_of(support)
        else:
            walls = support()
        wraps = False if periodic is None else periodic[name]
        found.append(support_of(name, np.shape(like[name]), walls, wraps))
    return tuple(found)
