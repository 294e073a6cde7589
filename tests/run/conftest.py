import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def launch():
    """Start a scenario of `worker.py` in a process."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "tests.run.worker", *map(str, arguments)]
        root = Path(__file__).parents[2]
        process = subprocess.Popen(
            command, cwd=root, env=environment, stdout=subprocess.PIPE, text=True
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()
