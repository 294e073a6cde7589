"""The plug-in, under the real bilby and through the installed package's entry point."""

import signal

import numpy as np
import pytest
from scipy import special, stats

from aimm_jax._running.pace import Pace
from tests.checks import ERRORS

pytestmark = pytest.mark.slow

KAPPA, SD = 4.0, 0.1


def problem(bilby, watch=lambda parameters: None):
    """0 < b < a < 1 by a conditional prior, a < 0.8 by a constraint, and an angle at its seam."""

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


def test_a_signal_ends_the_job_and_the_same_call_resumes_it(bilby, tmp_path, monkeypatch):
    monkeypatch.setattr(Pace, "is_due", True)
    options = {"sampler": "aimm", "outdir": str(tmp_path), "save": False}
    handler, before, after = signal.getsignal(signal.SIGTERM), [], []
    checkpoint = tmp_path / "aimm_label" / "seed-1.npz"

    def stop_after_a_save(parameters):
        saved = checkpoint.exists() and checkpoint.stat().st_mtime_ns
        if len(before) > 1000 and saved != before[-1][1]:
            signal.raise_signal(signal.SIGTERM)
        before.append((parameters["a"], saved))

    with pytest.raises(SystemExit) as stop:
        bilby.run_sampler(*problem(bilby, stop_after_a_save), seed=1, exit_code=77, **options)
    assert stop.value.code == 77 and signal.getsignal(signal.SIGTERM) is handler

    assert_right(bilby.run_sampler(*problem(bilby, lambda p: after.append(p["a"])), **options))
    assert list(checkpoint.parent.iterdir()) == [checkpoint]
    assert len({a for a, _ in before} & set(after)) < len(before) / 10


def test_a_joint_prior_gives_each_name_its_value(bilby):
    from aimm_jax._bilby import _OnCube

    prior = bilby.core.prior
    joint = prior.MultivariateGaussianDist(["a", "c"], mus=[[1.0, 3.0]], sigmas=[[1.0, 1.0]])
    priors = {
        "a": prior.MultivariateGaussian(joint, "a"),
        "b": prior.Uniform(0, 4),
        "c": prior.MultivariateGaussian(joint, "c"),
    }
    for kind in prior.PriorDict, prior.ConditionalPriorDict:
        found = _OnCube(None, kind(dict(priors)), list(priors), {}, False).parameters(
            np.full(3, 0.5)
        )
        assert found == pytest.approx({"a": 1, "b": 2, "c": 3})
