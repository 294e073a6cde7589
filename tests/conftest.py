"""Every test runs in float64, with strict dtype promotion and no silent rank promotion."""

import functools
import gc
import importlib
import importlib.util
import math
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest

# The tests' processes fill the cores, and BLAS threads that wait for one then spin for seconds.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes millions of objects, which Python's collector would sweep again and again.
gc.set_threshold(200_000, 20, 100)
# ArviZ 1 leaves a lazy NumPyro in its place. `import numpyro.distributions` would then run that
# package twice, after which `numpyro.factor` fails.
if importlib.util.find_spec("numpyro"):
    importlib.import_module("numpyro")


def pytest_configure(config):
    """Share compiled programs among tests, and through the environment with all their processes.

    Tests that count compilations are unaffected: JAX reports one that it reads from disk too.
    The tests spend most of their time compiling, so they leave the code unoptimised.
    """
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if not folder:
        folder = tempfile.mkdtemp(prefix="aimm-programs-")
        config.add_cleanup(functools.partial(shutil.rmtree, folder, ignore_errors=True))
    for name, value in (
        ("jax_disable_most_optimizations", True),
        ("jax_traceback_in_locations_limit", 0),
        ("jax_compilation_cache_dir", folder),
        ("jax_persistent_cache_min_compile_time_secs", 0),
    ):
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ's first import of the day writes a file, and fails if two workers do so at once."""
    subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=False)


@pytest.fixture(autouse=True)
def room_for_programs(monkeypatch):
    """Each loaded kernel maps memory, and XLA crashes at Linux's usual limit of 65,530 maps.

    Counting those keeps shared programs for longer than the library's own count of densities does.
    """
    monkeypatch.setattr("aimm_jax._base.programs._MOST_DENSITIES", math.inf)
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """A folder into which the package is installed from its wheel, as a user gets it."""
    folder, root = tmp_path_factory.mktemp("installed"), Path(__file__).parents[1]
    install = ["pip", "install", "-q", "--no-deps", "--target", folder, root]
    subprocess.run([sys.executable, "-m", *install], check=True)
    return folder


@pytest.fixture
def bilby(installed, monkeypatch, lenient):
    """bilby, having read the entry points of the installed copy."""
    importlib.import_module("aimm_jax")
    monkeypatch.syspath_prepend(installed)
    # bilby imports pip, at which setuptools would give up a `distutils` that PyTensor needs later.
    finders = [f for f in sys.meta_path if type(f).__name__ != "DistutilsMetaFinder"]
    monkeypatch.setattr(sys, "meta_path", finders)
    return importlib.import_module("bilby")


@pytest.fixture
def float32():
    """JAX's default mode, and all that a TPU has."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def lenient():
    """JAX's default promotion rules, which the neighbouring libraries rely on."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture(scope="session")
def unbroken():
    from tests.run import small

    return small.run()
