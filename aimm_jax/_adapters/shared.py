"""What the adapters of models share: their warnings, a test of priors, and a key for a draw."""

import warnings
from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._diagnostics.agreement import Agreement, compare_with_draws
from .._diagnostics.status import SamplingWarning

Position = dict[str, Array]

# A normal this wide on the unconstrained scale stands in for a prior that cannot be the start.
STAND_IN_SCALE = 2.0
# A prior is too vague to start from if many draws lie more than e to this power from the typical
# one, or round to a wall: Gamma(0.001, 0.001) puts half its mass under 1e-300.
VAGUE_LOG_RANGE = 20.0
# Knuth's multiplier for hashing, the odd number nearest to 2³² over the golden ratio.
_SCRAMBLE = np.uint32(2654435761)


def key_of(position: PyTree) -> PRNGKeyArray:
    """For a model's map to a draw, which is given none. A position's last digits are random."""
    words = jax.lax.bitcast_convert_type(ravel_pytree(position)[0], np.uint32).ravel()
    multipliers = np.cumprod(np.full(len(words), _SCRAMBLE), dtype=np.uint32)
    seed = jnp.sum(words * multipliers, dtype=np.uint32)
    # Some samplers need Threefry.
    return jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), seed)


def check_sites(
    draws: Mapping[str, ArrayLike],
    log_densities: Callable[[dict[str, np.ndarray]], Mapping[str, ArrayLike]],
    names: Iterable[str],
) -> dict[str, Agreement]:
    """Test the density of each named site, given its parents, against the site's own draws.

    `draws` are joint draws on the unconstrained scale, `agreement.NUM_DRAWS` along a leading axis.
    `log_densities` maps such a batch to each site's log density, Jacobian included: one value for
    each draw, or for each element if the site's elements are independent given its parents.

    A site that `differs` cannot be part of a start, and leaves the model without an evidence.
    `fitted.fit_start(draws)` is a start that is valid whatever the densities are.
    """
    batch = {name: np.asarray(values) for name, values in draws.items()}

    def check(name: str) -> Agreement:
        return compare_with_draws(batch[name], lambda x: log_densities(batch | {name: x})[name])

    return {name: check(name) for name in names}


def warn(*messages: str) -> None:
    """Warn of each that is not empty, at the user's line: two calls above `read_model`."""
    for message in filter(None, messages):
        warnings.warn(message, SamplingWarning, stacklevel=4)


def start_warning(reasons: Mapping[str, str], used: str) -> str:
    """Which start was `used` for the sites whose prior, for these reasons, could not be."""
    causes = "; ".join(f"the prior of {name!r} {why}" for name, why in reasons.items())
    return causes and (
        f"The start is not the prior: {causes}. In its place is {used}. A mode far from there "
        "may be missed: pass `start` to `sample` to look elsewhere."
    )


def evidence_warning(reasons: Mapping[str, str]) -> str:
    """Why it is meaningless. Each reason is a clause that follows the name of its site."""
    causes = "; ".join(f"{name!r} {why}" for name, why in reasons.items())
    return causes and (
        f"`log_evidence` is no marginal likelihood: {causes}. The draws are valid if the "
        "posterior is proper."
    )
