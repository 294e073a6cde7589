"""A search for modes once the chains have run. It judges them, and never feeds them."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base.programs import bookkeeping
from ..._base.staging import repeat
from ..._diagnostics.status import Status, flag
from ..._moves.independence import Points
from ..._problem.tally import Tally
from ..._problem.target import Target
from ..scouts.constants import LOST_SHARE, LOST_WEIGHT
from ..scouts.survey import Survey, wave
from .adaptation import Adaptation

# The first wave finds the modes with wide basins, and the second looks where those explain least.
_WAVES = 2


def search(
    target: Target, survey: Survey, spares: Float[Array, "chains d"], tally: Tally
) -> tuple[Survey, Tally]:
    """Scouts that find no support set out from the `spares`."""

    def send(carry: tuple[Array, Survey, Tally]) -> tuple[Array, Survey, Tally]:
        survey = wave(carry[1], target, spares, 1)
        return carry[0] + 1, survey, carry[2] + survey.tally

    first: Any = 0, survey, tally
    return repeat(lambda carry: carry[0] < _WAVES, send, first)[1:]


@bookkeeping
def judge_modes(target: Target, survey: Survey, adaptation: Adaptation) -> Int[Array, ""]:
    peaks, log_evidence = survey.peaks, adaptation.log_evidence
    places = peaks.shapes.means
    log_weights = adaptation.proposal.log_weights(
        Points(places, peaks.heights, target.start.log_prob(places))
    )
    lost = log_weights > log_evidence + math.log(LOST_WEIGHT)
    # Peaks with no valley between them may share one mass, so only the heaviest lost one counts.
    masses = jnp.where(lost & peaks.is_weighed, peaks.log_masses, -jnp.inf)
    outweighed = jnp.any(peaks.together & (masses[None] > masses[:, None]), axis=1)
    share = jnp.sum(jnp.where(outweighed, 0, jnp.exp(masses - log_evidence)))
    return flag(Status.MODE_LOST, share > LOST_SHARE)
