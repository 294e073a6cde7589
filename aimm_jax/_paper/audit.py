"""A search for modes once the chains have run. It judges them, and never feeds them."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from .._base.programs import bookkeeping
from .._base.staging import repeat, replace
from .._diagnostics.status import Status, flag
from .._moves.independence import Points
from .._search.constants import LOST_SHARE
from .._search.rounds import SearchState, search_round
from .._target.counters import Counters
from .._target.target import Target
from .adaptation import Adaptation

# The first wave finds the modes with wide basins, and the second looks where those explain least.
_WAVES = 2


def look_for_modes(
    target: Target, search: SearchState, spares: Float[Array, "chains d"], counters: Counters
) -> tuple[SearchState, Counters]:
    """Scouts that find no support set out from the `spares`."""

    def send(carry: tuple[Array, SearchState, Counters]) -> tuple[Array, SearchState, Counters]:
        search, spent, _ = search_round(carry[1], target, spares, 1)
        return carry[0] + 1, search, carry[2] + replace(spent, num_infinite=np.int32(0))

    first: Any = 0, search, counters
    return repeat(lambda carry: carry[0] < _WAVES, send, first)[1:]


@bookkeeping
def judge_modes(target: Target, search: SearchState, adaptation: Adaptation) -> Int[Array, ""]:
    places, heights = search.peaks.shapes.means, search.peaks.heights
    at_peaks = adaptation.proposal.log_prob(Points(places, heights, target.start.log_prob(places)))
    lost = search.peaks.lost_share(at_peaks, adaptation.log_evidence)
    return flag(Status.MODE_LOST, lost > LOST_SHARE)
