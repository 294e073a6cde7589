"""Real NumPyro models, read from a folder that the caller names, and an epidemic by `odeint`.

The folder has `models.py`, whose `MODELS[name]()` is a model without arguments, and a JSON file
for each with `published` means and sds, or `quantiles` at 5%, 50% and 95%.
"""

import dataclasses
import functools
import importlib.util
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

# A right answer has each mean within this many sds, each quantile's share within this of its
# level, and log Z within this.
MEAN_TOLERANCE, SHARE_TOLERANCE, LOG_EVIDENCE_TOLERANCE = 0.12, 0.05, 0.1
LEVELS = np.array([0.05, 0.5, 0.95])
# Where two methods agree, to the digits given.
LOG_EVIDENCE = {
    "seeds": -93.87,
    "brownian": 1.18,
    "rats": -567.37,
    "radon": -1045.32,
    "volatility": 222.96,
}


@dataclasses.dataclass(frozen=True)
class RealModel:
    model: Callable[[], None]
    reference: dict[str, Any]
    log_evidence: float = math.nan
    log_evidence_error: float = 0.01

    def misfit(self, draws: dict[str, Any]) -> float:
        """The worst error, in units of its tolerance."""
        pooled = {name: np.asarray(x).reshape(-1, *x.shape[2:]) for name, x in draws.items()}
        errors = [
            np.abs(pooled[name].mean(0) - known["mean"]) / known["sd"] / MEAN_TOLERANCE
            for name, known in self.reference.get("published", {}).items()
        ]
        for name, quantiles in self.reference.get("quantiles", {}).items():
            rows = pooled[name].reshape(len(pooled[name]), 1, -1)
            shares = np.mean(rows < np.reshape(quantiles, (1, 3, -1)), axis=0)
            errors.append(np.abs(shares - LEVELS[:, None]) / SHARE_TOLERANCE)
        return float(np.max([np.max(error) for error in errors]))

    def is_right(self, draws: dict[str, Any], log_evidence: float) -> bool:
        is_off = abs(log_evidence - self.log_evidence) > LOG_EVIDENCE_TOLERANCE
        return self.misfit(draws) <= 1 and not is_off


@functools.cache
def load(name: str, folder: Path) -> RealModel:
    spec = importlib.util.spec_from_file_location("real_models", folder / "models.py")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    reference = json.loads((folder / f"{name}.json").read_text())
    return RealModel(module.MODELS[name](), reference, LOG_EVIDENCE.get(name, math.nan))


@functools.cache
def epidemic() -> RealModel:
    """An SIR model with log-normal rates, at `odeint`'s default tolerances. Truth is on a grid."""
    import numpyro
    import numpyro.distributions as dist
    from jax.experimental.ode import odeint
    from scipy import integrate, special, stats

    days, first, noise = np.arange(13.0), np.array([0.99, 0.01]), 0.02

    def flow(state: Any, _: Any, beta: Any, gamma: Any) -> Any:
        infections = beta * state[0] * state[1]
        return [-infections, infections - gamma * state[1]]

    def infected(beta: float, gamma: float) -> np.ndarray:
        return integrate.odeint(flow, first, days, (beta, gamma))[1:, 1]

    seen = infected(1.5, 0.4) + noise * np.random.default_rng(0).normal(size=12)

    def model() -> None:
        beta = numpyro.sample("beta", dist.LogNormal(0.0, 1.0))
        gamma = numpyro.sample("gamma", dist.LogNormal(-1.0, 1.0))
        path = odeint(lambda *x: jnp.stack(flow(*x)), jnp.array(first), days, beta, gamma)
        numpyro.sample("y", dist.Normal(path[1:, 1], noise), obs=seen)

    offsets, cell = np.linspace(-0.2, 0.2, 61, retstep=True)
    logs = np.meshgrid(math.log(1.5) + offsets, math.log(0.4) + offsets)
    rates = np.exp([x.ravel() for x in logs])
    heights = np.array([stats.norm.logpdf(seen, infected(*x), noise).sum() for x in rates.T])
    heights += stats.norm.logpdf(np.log(rates), [[0.0], [-1.0]]).sum(axis=0)
    weights = special.softmax(heights)
    means = rates @ weights
    sds = np.sqrt((rates - means[:, None]) ** 2 @ weights)
    names = "beta", "gamma"
    known = {name: {"mean": m, "sd": s} for name, m, s in zip(names, means, sds, strict=True)}
    log_evidence = float(special.logsumexp(heights)) + 2 * math.log(cell)
    return RealModel(model, {"published": known}, log_evidence, 0.0)
