import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def launch(tmp_path_factory):
    """Start a scenario of `worker.py` in a process. All of them share their compiled programs."""
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("programs")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_PLATFORMS": "cpu",
    }
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "tests.running.worker", *map(str, arguments)]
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
