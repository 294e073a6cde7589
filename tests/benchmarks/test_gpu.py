"""The parts of `python -m benchmarks.gpu`. CI runs the whole of it, with `--quick`."""

import json
import multiprocessing
import pkgutil
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy import signal, stats

from benchmarks.gpu import __main__ as command
from benchmarks.gpu import checks, models, speed
from benchmarks.gpu.nuts import STRIDE, Nuts
from benchmarks.gpu.schedule import Record, Row
from tests.checks import KEY


def row(name, function, is_timed=False, **settings):
    return Row("one", name, f"tests.benchmarks.gpu_rows:{function}", settings, is_timed=is_timed)


@pytest.mark.slow
def test_rows_that_fail_spoil_no_other_and_set_the_exit_code(tmp_path, capsys):
    rows = [row("a", "raises"), row("b", "crashes"), row("c aimm 4", "answers", True, outcome="ok")]
    assert command.report(rows, 300, 2, tmp_path / "rows") == 1
    text = capsys.readouterr().out
    assert "| a | failed |  |  |  |  | ValueError: two lines / and a bar | cpu, JAX" in text
    assert "| b | failed |  |  |  |  | its process ended with code 3 |" in text
    assert "| c aimm 4 | ok | 3.0 | 2.00 | 100 | 50 |" in text
    written = map(json.loads, (tmp_path / "rows").read_text().splitlines())
    assert sorted(line["row"] for line in written) == ["a", "b", "c aimm 4"]


@pytest.mark.slow
@pytest.mark.parametrize(("is_timed", "seconds", "code"), [(False, 1, 1), (True, 10, 0)])
def test_a_slow_row_is_cut_short_which_fails_only_a_check(capsys, is_timed, seconds, code):
    began, others = time.monotonic(), multiprocessing.active_children()
    assert command.report([row("c nuts 4", "hangs", is_timed)], seconds, 1, None) == code
    assert time.monotonic() - began < seconds + 10
    assert "| c nuts 4 | cut short |" in capsys.readouterr().out
    assert set(multiprocessing.active_children()) <= set(others)


def test_the_best_width_is_not_a_flagged_one_and_missing_ones_are_named(capsys):
    def done(name, outcome, ess=None, mean=0.0):
        return row(name, "", True), Record(outcome, "", 9.0, 2.0, ess, [mean], [2.0])

    ours = (
        done("m aimm 4", "ok", 100),
        done("m aimm 8", "ok", 600),
        done("m aimm 16", "flagged", 900),
    )
    command.print_best(
        [*ours, done("m nuts 4", "cut short", 200, 1), done("m nuts 8", "cut short")]
    )
    assert capsys.readouterr().out.splitlines()[-1] == (
        "| m | 300 with 8 chains | 100 with 4 chains, cut short | 3× | 9.0 and 9.0 | 0.50 "
        "| aimm 16, nuts 8 |"
    )


def test_rows_are_chosen_by_their_words(capsys):
    assert command.main(["--list", "--rows", "irt 512", "jit float64"]) == 0
    chosen = "check: jit float64\nspeed: irt aimm 512\nspeed: irt nuts 512\n"
    assert capsys.readouterr().out == chosen
    with pytest.raises(SystemExit):
        command.main(["--rows", "irt", "irt 5"])
    assert all(callable(pkgutil.resolve_name(row.function)) for row in command.all_rows(False))


@pytest.mark.slow
def test_it_imports_nothing_that_a_bare_machine_lacks():
    lacking = "arviz blackjax chex funsor matplotlib nutpie pandas pymc threadpoolctl"
    code = f"import sys; sys.modules.update(dict.fromkeys({lacking.split()}))"
    code += "; from benchmarks.gpu import __main__, checks, speed"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize("length", [400, 251])
def test_the_ess_is_numpyros_and_reads_only_the_draws_that_were_made(length):
    noise = np.random.default_rng(0).normal(size=(2, 16, 400, 3))
    draws = 5 + signal.lfilter([2], [1, -0.6], noise, axis=2)
    draws[1, 0] += 10
    mean, sd, ess = speed.moments(draws, length)
    kept = draws[:, :, :length]
    np.testing.assert_allclose(mean, kept.mean(axis=(1, 2)))
    np.testing.assert_allclose(sd, kept.std(axis=(1, 2)), rtol=0.03)
    np.testing.assert_allclose(ess, [effective_sample_size(x) for x in kept], rtol=0.02)
    assert ess[1].max() < ess[0].min() / 10


def test_the_regression_is_judged_wrong_under_tf32():
    problem, data = checks.heights()
    # The intercept's column is all ones, so the rounding of its coefficient is the whole effect.
    grid = problem.mean[0] + problem.sd[0] * np.linspace(-8, 8, 2001)
    points = np.column_stack([grid, np.tile(problem.mean[1:], (len(grid), 1))])
    rounded = points.copy()
    rounded[:, 0] = jax.lax.reduce_precision(grid, exponent_bits=8, mantissa_bits=10)
    outcomes = []
    for seen in points, rounded:
        rng = np.random.default_rng(0)
        draws = rng.normal(problem.mean, problem.sd, (4, 5000, problem.dimension))
        weights = np.exp(checks.linear(seen, data) - checks.linear(problem.mean, data))
        draws[..., 0] = rng.choice(grid, (4, 5000), p=weights / weights.sum())
        result = types.SimpleNamespace(
            draws=draws, log_evidence=problem.log_evidence, ok=True, ess=1
        )
        outcomes.append(checks.judge(problem, result).outcome)
    assert outcomes == ["ok", "wrong"]


def test_the_volatility_is_that_of_a_plain_recursion():
    logdensity, squares, dimension = models.volatility()

    def plain(x):
        persistence, shocks = np.tanh(2 + x[0] / 2), np.exp(x[1] - 1.5) * x[3:]
        shocks[0] /= np.sqrt(1 - persistence**2)
        logs = 2 * x[2] + signal.lfilter([1], [1, -persistence], shocks)
        return stats.norm.logpdf(np.sqrt(squares), 0, np.exp(logs / 2)).sum() - x @ x / 2

    x, y = np.random.default_rng(1).normal(size=(2, dimension))
    ours = jax.jit(logdensity)
    assert ours(x, squares) - ours(y, squares) == pytest.approx(plain(x) - plain(y))


@pytest.mark.parametrize("name", ["credit", "irt", "million"])
def test_a_model_has_a_finite_gradient_in_float32(name, float32):
    logdensity, data, dimension = models.MODELS[name]()
    gradient = jax.jit(jax.grad(logdensity))(np.ones(dimension, np.float32), data)
    assert np.isfinite(gradient).all()


@pytest.mark.slow
def test_nuts_stops_at_its_deadline_and_shares_its_tuning_within_a_set(lenient):
    data = jax.tree.map(lambda *x: np.stack(x), *models.catalogue(2)[0])
    nuts = Nuts(models.straight_line, data, (2, 3, 20, 3), 50)
    assert nuts.sample(KEY, 0)[1] == STRIDE
    progress, made = nuts.sample(KEY, np.inf)
    steps = np.asarray(progress.state.adapt_state.step_size)
    assert made == 70 and np.all(progress.draws != 0)
    assert np.all(steps == steps[:, :1]) and steps[0, 0] != steps[1, 0]
