"""The plug-in, under the real bilby and through the installed package's entry point."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from aimm_jax._run.progress import Pace
from tests.checks import ERRORS

pytestmark = pytest.mark.slow

KAPPA, SD = 4.0, 0.1


def problem(bilby, watch=lambda parameters: None):
    """0 < b < a < 1 by a conditional prior, a < 0.8 by a constraint, and an angle at its cut."""

    class Likelihood(bilby.Likelihood):
        def log_likelihood(self, parameters):
            assert 0 <= parameters["b"] <= parameters["a"] < 0.8
            watch(parameters)
            ratio = parameters["b"] / parameters["a"]
            return parameters["kappa"] * np.cos(parameters["angle"]) - ((ratio - 0.5) / SD) ** 2 / 2

        def noise_log_likelihood(self):
            return -3.0

        def log_likelihood_ratio(self, parameters):
            return self.log_likelihood(parameters) + 3.0

    def below_a(reference, a):
        return {"minimum": 0, "maximum": a}

    prior = bilby.core.prior
    priors = prior.ConditionalPriorDict(
        {
            "b": prior.ConditionalUniform(below_a, minimum=0, maximum=1),
            "a": prior.Uniform(0, 1),
            "angle": prior.Uniform(0, 2 * np.pi, boundary="periodic"),
            "kappa": prior.DeltaFunction(KAPPA),
            "twice": prior.Constraint(-1, 1.6),
        },
        conversion_function=lambda p: p | {"twice": 2 * p["a"]},
    )
    return Likelihood(), priors


LOG_Z = np.log(special.i0(KAPPA) * SD * np.sqrt(2 * np.pi))


def assert_right(result):
    assert result.meta_data["aimm"]["ok"] and result.log_evidence_err < 0.05
    assert abs(result.log_evidence - LOG_Z) < ERRORS * result.log_evidence_err
    draws = result.posterior
    ratio, cosine = draws["b"] / draws["a"], np.cos(draws["angle"])
    for values, mean in (draws["a"], 0.4), (ratio, 0.5), (cosine, special.i1(4) / special.i0(4)):
        assert abs(values.mean() - mean) < ERRORS * values.std() / np.sqrt(1000)
    expected = draws["kappa"] * cosine - ((ratio - 0.5) / SD) ** 2 / 2 + 3
    np.testing.assert_allclose(draws["log_likelihood"], expected, atol=1e-9)


def test_a_pool_agrees_with_the_truth_and_with_dynesty(bilby, tmp_path):
    options = {"outdir": str(tmp_path), "seed": 0}
    ours = bilby.run_sampler(*problem(bilby), sampler="aimm", npool=2, **options)
    assert_right(ours)
    assert bilby.read_in_result(outdir=str(tmp_path), label="label").sampler == "aimm"

    options |= {"label": "theirs", "save": False, "check_point": False, "print_progress": False}
    options["rstate"] = np.random.default_rng(options.pop("seed"))
    theirs = bilby.run_sampler(
        *problem(bilby), sampler="dynesty", nlive=100, sample="unif", **options
    )
    assert abs(ours.log_evidence - theirs.log_evidence) < ERRORS * theirs.log_evidence_err
    assert stats.ks_2samp(ours.posterior["a"], theirs.posterior["a"]).pvalue > 1e-5


def job(folder, installed):
    """In a child process: a run that never finds a save due, and stalls after 3,000 calls."""
    sys.path.append(installed)
    import bilby

    Pace.is_due, seen = False, []

    def stall(parameters):
        seen.append(parameters["a"])
        if len(seen) == 3000:
            np.save(Path(folder, "seen.npy"), seen)
            print("waiting", flush=True)
            time.sleep(300)

    bilby.run_sampler(*problem(bilby, stall), sampler="aimm", outdir=folder, seed=1, exit_code=77)


def test_a_schedulers_signal_saves_the_job_and_the_same_call_resumes(bilby, installed, tmp_path):
    script = f"from tests.test_bilby import job; job({str(tmp_path)!r}, {str(installed)!r})"
    command, root = [sys.executable, "-c", script], Path(__file__).parents[1]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "waiting\n"
        child.send_signal(signal.SIGTERM)
        assert child.wait(timeout=120) == 77
    checkpoint, after = tmp_path / "aimm_label" / "seed-1.npz", []
    assert checkpoint.exists()

    handler, options = signal.getsignal(signal.SIGTERM), {"outdir": str(tmp_path), "save": False}
    watched = problem(bilby, lambda p: after.append(p["a"]))
    assert_right(bilby.run_sampler(*watched, sampler="aimm", **options))
    assert list(checkpoint.parent.iterdir()) == [checkpoint]
    assert signal.getsignal(signal.SIGTERM) is handler
    # Only the step that was cut short is made again.
    assert np.isin(np.load(tmp_path / "seen.npy")[:1000], after).mean() < 0.1


def cube_prior(priors):
    from aimm_jax._bilby import CubePrior

    return CubePrior(priors, list(priors), {})


def gaussians(bilby, **options):
    joint = bilby.core.prior.MultivariateGaussianDist(["a", "c"], **options)
    return {name: bilby.core.prior.MultivariateGaussian(joint, name) for name in "ca"}


def test_a_joint_prior_gives_each_name_its_value(bilby):
    prior = bilby.core.prior
    priors = {"b": prior.Uniform(0, 4)} | gaussians(bilby, mus=[1.0, 3.0], sigmas=[1.0, 1.0])
    for kind in prior.PriorDict, prior.ConditionalPriorDict:
        found = cube_prior(kind(dict(priors))).draw(np.full(3, 0.5))
        assert found == pytest.approx({"a": 1, "b": 2, "c": 3})


def test_a_joint_prior_with_two_modes_gives_each_its_posterior_weight(bilby, tmp_path):
    class Likelihood(bilby.Likelihood):
        def log_likelihood(self, parameters):
            return -((parameters["a"] - 1) ** 2) / 2

    centres, weights = np.array([-3.0, 3.0]), np.array([0.7, 0.3])
    priors = gaussians(bilby, nmodes=2, mus=[[x, 5 * x] for x in centres], weights=list(weights))
    options = {"sampler": "aimm", "outdir": str(tmp_path), "save": False, "seed": 0}
    result = bilby.run_sampler(Likelihood(), priors, **options)
    masses = weights * np.exp(-((centres - 1) ** 2) / 4) / np.sqrt(2)
    assert result.meta_data["aimm"]["ok"]
    assert abs(result.log_evidence - np.log(masses.sum())) < ERRORS * result.log_evidence_err
    share = masses[0] / masses.sum()
    assert abs(np.mean(result.posterior["c"] < 0) - share) < ERRORS * np.sqrt(share / 1000)


def test_the_bounds_of_a_joint_prior_hold_and_its_mass_is_renormalised(bilby):
    bounds = [(1.0, np.inf), (-np.inf, np.inf)]
    prior = cube_prior(bilby.core.prior.PriorDict(gaussians(bilby, bounds=bounds)))
    assert prior.allows({"a": 1.1, "c": 0.0}) and not prior.allows({"a": 0.9, "c": 2.0})
    log_share, error = prior.log_share(False)
    assert abs(log_share - stats.norm.logsf(1)) < ERRORS * error < 0.02
    with pytest.raises(ValueError, match="both modes and bounds"):
        cube_prior(bilby.core.prior.PriorDict(gaussians(bilby, nmodes=2, bounds=bounds)))


def test_a_prior_is_held_to_its_own_transform(bilby):
    prior, rng = bilby.core.prior, np.random.default_rng(0)

    class Jittered(prior.Uniform):
        def rescale(self, val):
            return val + rng.normal(0, 0.01)

    class Squared(prior.Uniform):
        def rescale(self, val):
            return val**2

    with pytest.raises(ValueError, match="`rescale` gave two values"):
        cube_prior(prior.PriorDict({"a": Jittered(0, 1)}))
    priors = {
        "squared": Squared(0, 1),
        "power": prior.PowerLaw(2, 1, 5),
        "sine": prior.Sine(),
        "wide": prior.LogUniform(1e-9, 1e9),
        "label": prior.Categorical(3),
    }
    assert cube_prior(prior.PriorDict(priors)).inconsistent() == ["squared"]


@pytest.mark.filterwarnings("ignore:.*deprecated behaviour")
@pytest.mark.parametrize("can_be_copied", [True, False])
@pytest.mark.parametrize("use_ratio", [False, True])
def test_a_likelihood_with_state_is_right_in_threads(bilby, can_be_copied, use_ratio):
    from aimm_jax._bilby import CubeLikelihood

    class Stateful(bilby.Likelihood):
        def log_likelihood(self):
            time.sleep(0.002)
            return self.parameters["a"]

        def noise_log_likelihood(self):
            return 0.0

    likelihood, points = Stateful(), np.linspace(0.1, 0.9, 32)
    likelihood.handle = None if can_be_copied else threading.Lock()
    prior = cube_prior(bilby.core.prior.PriorDict({"a": bilby.core.prior.Uniform(0, 2)}))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(CubeLikelihood(likelihood, prior, use_ratio), points[:, None]))
    np.testing.assert_allclose(found, 2 * points)


def test_state_that_no_copy_can_part_is_refused_in_threads(bilby, tmp_path):
    shared = {}

    class Likelihood(bilby.Likelihood):
        def log_likelihood(self, parameters):
            shared.update(parameters)
            time.sleep(0.01)
            return shared["a"]

    priors, options = {"a": bilby.core.prior.Uniform(0, 1)}, {"outdir": str(tmp_path)}
    with ThreadPoolExecutor(4) as pool, pytest.raises(RuntimeError, match="threads share"):
        bilby.run_sampler(Likelihood(), priors, sampler="aimm", pool=pool, **options)


def test_bilby_still_has_the_private_hooks_that_the_sampler_overrides(bilby):
    base = bilby.core.sampler.base_sampler.NestedSampler
    used = {*vars(bilby.core.sampler.base_sampler.Sampler), *base.__init__.__code__.co_names}
    missing = {"_translate_kwargs", "_run_test", "_npool"} - used
    assert not missing, "bilby has moved what _bilby.py relies on"
