"""Bridge sampling (Meng and Wong, 1996): the evidence from the proposals and the draws together.

For any c, Z = c · E_Q[W / (W + c)] / E_π[c / (W + c)], and c = Z is best. Both terms are bounded,
so the variance is finite however heavy the weights. It pays only where local moves carry the
chains beyond the proposals: a chain of independence steps holds nothing that they do not.
"""

import numpy as np
from jaxtyping import Float

from .._base.trees import namespace
from .convergence import Values
from .evidence import Evidence

# The error comes from the means of this many stretches of the draws, and so is itself good to 9%.
_BATCHES = 64


def estimate(
    evidence: Evidence, proposed: Float[Values, " n"], held: Float[Values, " n"]
) -> tuple[Float[Values, ""], Float[Values, ""]]:
    """log Z and its error: by the bridge if every state's log W is `held`, else by the mean W."""
    xp = namespace((evidence, held))
    log_value, error = bridge(proposed, held, evidence.log_value)
    bridged = xp.isfinite(held).all() & xp.isfinite(log_value)
    return xp.where(bridged, log_value, evidence.log_value), xp.where(
        bridged, error, evidence.error
    )


def bridge(
    proposed: Float[Values, " n"], held: Float[Values, " n"], guess: Float[Values, ""]
) -> tuple[Float[Values, ""], Float[Values, ""]]:
    """log Z and its standard error, from log W at each transition's proposal and at its state.

    The transitions are in the order of the chains, so that the error sees their autocorrelation.
    """
    xp = namespace((proposed, held))

    def improve(log_value: Values) -> tuple[Values, Values]:
        above, below = (1 / (1 + xp.exp(x)) for x in (log_value - proposed, held - log_value))
        terms = above / above.mean() - below / below.mean()
        return log_value + xp.log(above.mean() / below.mean()), terms

    # The estimate is consistent for any c, and by the third pass c has settled.
    log_value, terms = improve(improve(improve(guess)[0])[0])
    batches = min(_BATCHES, len(terms))
    means = terms[: len(terms) // batches * batches].reshape(batches, -1).mean(axis=1)
    rounding = np.finfo(means.dtype).eps * log_value
    return log_value, xp.sqrt(means.var() / max(batches - 1, 1) + rounding**2)
