import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.checks import ERRORS


@pytest.mark.slow
def test_the_demonstration_runs_from_an_installed_copy(tmp_path):
    install = ["pip", "install", "-q", "--no-deps", "--target", tmp_path, Path(__file__).parents[1]]
    subprocess.run([sys.executable, "-m", *install], check=True)
    run = [sys.executable, "-W", "error", "-m", "aimm_jax"]
    text = subprocess.run(run, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    shares = [float(line.split()[-2]) for line in text.splitlines() if " < x[" in line]
    assert shares == pytest.approx([1 / 6] * 6, abs=ERRORS * (5 / 36 / 10_000) ** 0.5)
    assert float(re.findall(r"log Z = (\S+)", text)[-1]) == pytest.approx(-226.79, abs=0.09)


def test_importing_changes_no_setting_and_loads_no_optional_package():
    code = (
        "import sys, jax; before = dict(jax.config.values); import aimm_jax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'numpyro', 'pymc', 'arviz', 'matplotlib', 'blackjax'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
