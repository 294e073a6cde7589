import numpy as np
import pytest

from benchmarks.costs import chains


def test_the_ess_counts_repeats_and_bias():
    draws = np.random.default_rng(0).normal(3, 2, (4000, 20, 1))
    assert chains.least_ess(draws, 3, 2) == pytest.approx(80_000, rel=0.1)
    assert chains.least_ess(draws.repeat(5, axis=1), 3, 2) == pytest.approx(80_000, rel=0.1)
    assert chains.least_ess(draws + 2, 3, 2) < 4000


@pytest.mark.slow
@pytest.mark.long
def test_every_sampler_has_a_row(capsys, lenient, float32):
    chains.main(["--chains", "64"])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[4:]]
    assert [row[1] for row in rows] == list(chains.SAMPLERS)
    for *_, draws, effective in rows:
        assert float(effective.replace(",", "")) > float(draws.replace(",", "")) / 100
