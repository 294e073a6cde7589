import dataclasses
import math

import numpy as np
import pytest
from scipy import stats

import aimm_jax as aimm
from aimm_jax.targets import Problem
from benchmarks import problems
from benchmarks.peers import __main__ as command
from benchmarks.peers import records, report, samplers, worker
from benchmarks.peers.records import Job, Record

EXACT = problems.Errors(0.0, 0.0, math.nan, 0, math.nan)
MEAN, SD = np.array([3.0, -1.0]), np.array([0.5, 2.0])
SHIFTED = Problem(
    name="shifted",
    logdensity=lambda x: -0.5 * (((x - MEAN) / SD) ** 2).sum(),
    start=aimm.Normal(np.zeros(2), 3.0),
    dimension=2,
    log_evidence=math.log(2 * math.pi * SD.prod()),
    log_evidence_error=0.0,
    mean=MEAN,
    sd=SD,
)


def record(sampler, outcome="right", mode="first", **fields):
    job = Job("ridge", sampler, mode, 10_000, 64, 0)
    measured = {"seconds": 8.0, "compiled_seconds": 2.0, "ess": 10_000.0, "errors": EXACT}
    return Record(job, outcome, **(measured if outcome in ("right", "wrong") else {}) | fields)


@pytest.mark.slow
# The option's new name needs a nutpie that Python 3.11 cannot install.
@pytest.mark.filterwarnings("ignore:`low_rank_modified_mass_matrix` is deprecated:FutureWarning")
@pytest.mark.parametrize("name", ["nuts", "nutpie", "smc", "nss", "emcee"])
def test_a_peer_is_set_up_to_be_right(name, lenient):
    size = 1000
    if name == "nutpie":
        pytest.importorskip(name)
    answer = samplers.SAMPLERS[name](SHIFTED, samplers.Goal(size, effective=True))(0)
    found = problems.errors(SHIFTED, answer.draws, answer.log_evidence, answer.weights)
    assert answer.evaluations > worker.effective_draws(answer) > records.ENOUGH * size
    assert max(found.mean, found.sd) < 4 / math.sqrt(size)
    if name in ("smc", "nss"):
        # Each of about four temperatures, or nats of information, adds 1 / size to the variance.
        assert abs(found.log_evidence) < 4 * math.sqrt(4 / size)


@pytest.mark.parametrize("start", [SHIFTED.start, aimm.Uniform(np.full(2, -12.0), 10.0)])
def test_the_nested_samplers_likelihood_integrates_to_the_evidence(start):
    transform, likelihood = samplers._nested(dataclasses.replace(SHIFTED, start=start))
    points = transform(np.random.default_rng(0).random((100_000, 2)))
    ratios = np.exp(likelihood(points) - SHIFTED.log_evidence)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1
    assert likelihood.evaluations == len(points)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_chains_map_alike_by_threads_and_by_vmap(backend, monkeypatch):
    monkeypatch.setattr(samplers.jax, "default_backend", lambda: backend)
    mapped = samplers._over_chains(lambda a, b: {"sum": a + b["x"]})
    assert mapped([1.0, 2.0], [{"x": 10.0}, {"x": 20.0}]) == [{"sum": 11}, {"sum": 22}]


def test_each_kind_of_error_makes_an_answer_wrong():
    assert records.faults(EXACT, math.nan, 10_000) == []
    assert records.faults(EXACT, math.nan, 6) == ["not mixed"]
    for field in ("mean", "sd", "mode_share", "modes_missed", "log_evidence"):
        assert len(records.faults(dataclasses.replace(EXACT, **{field: 1}), 0.0, 10_000)) == 1
    half_lost = dataclasses.replace(EXACT, log_evidence=-math.log(2))
    assert records.faults(half_lost, 0.09, 10_000) == ["log Z"]


def test_a_lead_needs_right_answers():
    ours = record("aimm", seconds=2.0, compiled_seconds=0.1)
    assert report.lead(ours, record("nuts")) == "4×"
    assert report.lead(ours, record("nuts", ess=100.0)) == "> 4×"
    assert report.lead(ours, record("nuts", "timed out", time_limit=600)) == "> 300×"
    assert report.lead(ours, record("nuts", mode="throughput")) == "20×"
    assert report.lead(ours, record("nuts", "wrong")) == ""
    assert report.lead(record("aimm", "wrong"), record("nuts")) == ""


def test_a_rerun_resumes_after_an_interrupted_write(tmp_path, monkeypatch):
    path, ran = tmp_path / "runs.jsonl", []
    records.append(path, record("aimm", seconds=2.0))
    records.append(path, record("smc", "timed out", time_limit=5))
    records.append(path, record("dynesty", "timed out", time_limit=600))
    records.append(path, record("emcee", "failed"))
    path.write_text(path.read_text() + record("nuts").to_json()[:30])

    def run(job, time_limit, posteriordb):
        ran.append(job.sampler)
        return record(job.sampler, "wrong" if job.sampler == "nuts" else "right", note="means")

    monkeypatch.setattr(command, "run", run)
    command.main(["--problems", "ridge", "--results", str(path)])
    assert ran == ["nuts", "nutpie", "smc", "nss", "nautilus", "emcee"]
    assert not any(command.is_due(known, 600) for known in records.read(path).values())
    assert len(records.read(path)) == 8
    text = (tmp_path / "runs-first.md").read_text(encoding="utf-8")
    assert "| NUTS | **wrong** (means) |  |" in text and "| emcee | right | 4× |" in text
    assert (tmp_path / "runs-first.png").read_bytes().startswith(b"\x89PNG")


def test_a_process_is_stopped_at_its_limit():
    assert command.run(record("nuts").job, 0.01, None).outcome == "timed out"


@pytest.mark.slow
def test_a_process_reports_its_measurements():
    found = command.run(Job("shells2", "emcee", "throughput", 200, 32, 0), 600, None)
    assert found.outcome in ("right", "wrong"), found.note
    assert 0 < found.compiled_seconds < found.seconds
    assert found.evaluations > found.ess > 0 and found.peak_megabytes > 0


def test_a_missing_folder_is_named_before_any_run(capsys):
    with pytest.raises(SystemExit):
        command.main(["--problems", "kidscore"])
    assert "posteriordb" in capsys.readouterr().err
