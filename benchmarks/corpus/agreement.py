"""Whether two sets of chains describe one posterior, within the Monte Carlo errors of both.

They are compared by their shares of draws under the reference's quantiles. Unlike moments, shares
have errors that can be trusted under heavy tails.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from aimm_jax._diagnostics.convergence import convergence

Draws = Mapping[str, np.ndarray]

LEVELS = (0.05, 0.5, 0.95)
# The corpus makes some 3,000 comparisons, with errors that are themselves estimates.
MOST_ERRORS = 5.0
# Past these a run of NUTS is no reference. The first two are the usual limits.
MOST_RHAT, LEAST_ESS, MOST_DIVERGENT = 1.01, 400, 0.005


@dataclasses.dataclass(frozen=True)
class Reference:
    """A run of NUTS, with a row for each scalar that varies. `fault` is empty if it is sound."""

    names: list[str]
    quantiles: list[list[float]]
    shares: list[list[float]]
    errors: list[list[float]]
    fault: str


def relabel(draws: Draws, exchangeable: Sequence[str]) -> Draws:
    """Order a mixture's components, on the last axis of these variables, by the first of them."""
    if not exchangeable:
        return draws
    order = np.argsort(draws[exchangeable[0]], axis=-1)
    return {**draws, **{name: np.take_along_axis(draws[name], order, -1) for name in exchangeable}}


def summarise(draws: Draws) -> Reference:
    """`draws` have leading axes chain and draw. "diverging", if present, marks divergences."""
    divergent = np.mean(draws.get("diverging", 0.0))
    scalars = _scalars({name: x for name, x in draws.items() if name != "diverging"})
    # A constant, such as a correlation's diagonal, may still vary in its last digits.
    scalars = {name: x for name, x in scalars.items() if np.ptp(x) > 1e-9 * np.abs(x).max()}
    columns = np.stack(list(scalars.values()), axis=-1)
    quantiles = np.quantile(columns, LEVELS, axis=(0, 1)).T
    chains = convergence(columns)
    rhat, ess = np.nanmax(chains.rhat), np.nanmin([chains.ess_bulk, chains.ess_tail])
    faults = {
        f"R-hat {rhat:.3f}": rhat > MOST_RHAT,
        f"ESS {ess:.0f}": ess < LEAST_ESS,
        f"{divergent:.1%} divergent": divergent > MOST_DIVERGENT,
    }
    shares, errors = _shares(columns, quantiles)
    fault = ", ".join(words for words, found in faults.items() if found)
    return Reference(list(scalars), quantiles.tolist(), shares.tolist(), errors.tolist(), fault)


def worst_gap(draws: Draws, reference: Reference) -> tuple[float, str]:
    """The largest difference in errors, over the scalars that both have, and where it is."""
    scalars = _scalars(draws)
    rows = [i for i, name in enumerate(reference.names) if name in scalars]
    if not rows:
        raise ValueError(f"The draws have none of the reference's {reference.names}.")
    columns = np.stack([scalars[reference.names[i]] for i in rows], axis=-1)
    shares, errors = _shares(columns, np.array(reference.quantiles)[rows])
    errors = np.hypot(errors, np.array(reference.errors)[rows])
    gaps = np.max(np.abs(shares - np.array(reference.shares)[rows]) / errors, axis=1)
    return float(gaps.max()), reference.names[rows[gaps.argmax()]]


def _scalars(draws: Draws) -> dict[str, Float[np.ndarray, "chain draw"]]:
    return {
        f"{name}{list(index) or ''}": np.asarray(values[:, :, *index], float)
        for name, values in draws.items()
        for index in np.ndindex(values.shape[2:])
    }


def _shares(
    columns: Float[np.ndarray, "chain draw n"], quantiles: Float[np.ndarray, "n level"]
) -> tuple[Float[np.ndarray, "n level"], Float[np.ndarray, "n level"]]:
    under = (columns[..., None] <= quantiles).astype(float)
    errors = np.asarray(convergence(under.reshape(*under.shape[:2], -1)).mcse_mean)
    # A share of 0 or 1 has no estimated error, and is known to about one draw.
    errors = np.nan_to_num(errors, nan=1 / under[..., 0, 0].size)
    return under.mean(axis=(0, 1)), errors.reshape(quantiles.shape)
