import re
import subprocess
import sys

import pytest

from tests.checks import ERRORS


@pytest.mark.slow
def test_the_installed_copy_is_marked_as_typed(installed):
    assert (installed / "aimm_jax" / "py.typed").is_file()


@pytest.mark.slow
def test_the_demonstration_runs_from_an_installed_copy(installed, pytestconfig):
    filters = (f"-W{entry}" for entry in pytestconfig.getini("filterwarnings"))
    run = [sys.executable, *filters, "-m", "aimm_jax"]
    text = subprocess.run(run, cwd=installed, check=True, capture_output=True, text=True).stdout
    shares = [float(line.split()[-2]) for line in text.splitlines() if " < x[" in line]
    assert shares == pytest.approx([1 / 6] * 6, abs=ERRORS * (5 / 36 / 10_000) ** 0.5)
    assert float(re.findall(r"log Z = (\S+)", text)[-1]) == pytest.approx(-226.79, abs=0.09)


def test_importing_changes_no_setting_and_loads_no_optional_package():
    code = (
        "import sys, jax; before = dict(jax.config.values); import aimm_jax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "optional = {'numpyro', 'pymc', 'arviz', 'matplotlib', 'blackjax', 'bilby'};"
        "assert not optional & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
