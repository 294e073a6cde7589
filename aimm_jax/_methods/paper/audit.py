"""A search for modes once the chains have run. It judges them, and never feeds them."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.programs import bookkeeping
from ..._base.staging import repeat, replace
from ..._diagnostics.status import Status, flag
from ..._moves.independence import Points
from ..._problem.tally import Tally
from ..._problem.target import Target
from ..peaks.constants import LOST_SHARE
from ..peaks.survey import Survey, wave
from .adaptation import Adaptation

# The first wave finds the modes with wide basins, and the second looks where those explain least.
_WAVES = 2


def search(
    target: Target, survey: Survey, spares: Float[Array, "chains d"], tally: Tally
) -> tuple[Survey, Tally]:
    """Scouts that find no support set out from the `spares`."""

    def send(carry: tuple[Array, Survey, Tally]) -> tuple[Array, Survey, Tally]:
        survey, spent, _ = wave(carry[1], target, spares, 1)
        return carry[0] + 1, survey, carry[2] + replace(spent, num_infinite=np.int32(0))

    first: Any = 0, survey, tally
    return repeat(lambda carry: carry[0] < _WAVES, send, first)[1:]


@bookkeeping
def judge_modes(target: Target, survey: Survey, adaptation: Adaptation) -> Int[Array, ""]:
    places, heights = survey.peaks.shapes.means, survey.peaks.heights
    at_peaks = adaptation.proposal.log_prob(Points(places, heights, target.start.log_prob(places)))
    lost = survey.peaks.lost_share(at_peaks, adaptation.log_evidence)
    return flag(Status.MODE_LOST, lost > LOST_SHARE)
