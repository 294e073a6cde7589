"""The other tests compile without optimisation, in float64. Users do neither."""

import os
import re
import subprocess
import sys

import pytest

from tests.checks import ERRORS
from tests.test_docs import ROOT, blocks

# Neal's funnel needs the walk, the curved component and the local moves.
FUNNEL = """
import jax, jax.numpy as jnp, numpy as np
import aimm_jax as aimm

def funnel(x):
    return -(x[0] ** 2 / 9 + jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0])) / 2

result = aimm.sample(funnel, aimm.Normal(np.zeros(10), 2), key=jax.random.key(0))
assert result.draws.dtype == np.float32 and not jax.config.values["jax_disable_most_optimizations"]

from tests.checks import assert_evidence, assert_moments

assert_evidence(result, 5 * np.log(2 * np.pi) + np.log(3))
assert_moments(result.draws[..., 0], 0, 3)
"""
EXAMPLE = "\n".join(blocks((ROOT / "README.md").read_text(encoding="utf-8")))


def run_plainly(*arguments):
    """What Python prints, with none of the tests' settings. A warning is a failure."""
    ours = ("JAX_", "XLA_", "OPENBLAS_")
    plain = {name: x for name, x in os.environ.items() if not name.startswith(ours)}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=plain, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("code", [EXAMPLE, FUNNEL], ids=["README", "funnel"])
def test_it_is_right_with_the_defaults_of_jax_and_its_compiler(code):
    run_plainly("-Werror", "-c", code)


@pytest.mark.slow
def test_the_readmes_first_command_is_right_and_gives_no_warning():
    text = run_plainly("-m", "aimm_jax")
    shares = [float(line.split()[-2]) for line in text.splitlines() if " < x[" in line]
    assert shares == pytest.approx([1 / 6] * 6, abs=ERRORS * (5 / 36 / 10_000) ** 0.5)
    assert float(re.findall(r"log Z = (\S+)", text)[-1]) == pytest.approx(-226.79, abs=0.09)
