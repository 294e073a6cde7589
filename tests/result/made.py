"""Results built from given draws, for tests of what reads a result."""

import jax
import numpy as np

from aimm_jax import Result
from aimm_jax._method import Course
from aimm_jax._proposal.mixture import Mixture
from aimm_jax._target.model import Labels


def make_result(draws, **fields):
    shape = jax.tree.leaves(draws)[0].shape[:2]

    def each(value):
        return jax.tree.map(lambda x: np.full(x.shape[2:], value), draws)

    rounds = np.r_[np.linspace(0.1, 1, 5), np.nan]
    defaults = {
        "draws": draws,
        "logdensity": np.zeros(shape),
        "is_accepted": np.ones(shape, bool),
        "log_evidence": -12.3456,
        "log_evidence_error": 0.0123,
        "ess": each(1234.0),
        "ess_tail": each(987.0),
        "rhat": each(1.002),
        "mcse_mean": each(0.025),
        "mcse_sd": each(0.02),
        "pareto_k": 0.1,
        "acceptance_rate": 0.75,
        "num_evaluations": 54321,
        "num_nan": 0,
        "num_increments": 3,
        "out_of_slots": False,
        "mixture": Mixture.empty(4, 1),
        "warmup": Course(1000 * rounds, rounds, 10 * rounds, rounds, -rounds),
        "status": 0,
        "labels": Labels(),
    }
    return jax.tree.map(np.asarray, Result(**defaults | fields))


def normal_result(seed=0, length=5000, mean=0.0, sd=1.0, **fields):
    """Four chains of independent draws, whose density has the evidence 1."""
    z = np.random.default_rng(seed).normal(size=(length, 4)).T
    exact = {"logdensity": -(z**2) / 2, "log_evidence": 0.0, "log_evidence_error": 1e-3}
    return make_result(mean + sd * z, **exact | fields)
