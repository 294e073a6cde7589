import sys

import numpy as np
import pytest

import aimm_jax as aimm
from tests.result.made import make_result

RESULT = make_result(np.zeros((2, 3)))


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("numpyro", "numpyro", lambda: aimm.from_numpyro(print)),
        ("pymc", "pymc", lambda: aimm.from_pymc(None)),
        ("arviz", "arviz", RESULT.to_arviz),
        ("matplotlib.pyplot", "plot", RESULT.plot),
    ],
)
def test_a_missing_extra_gives_the_install_command(module, extra, call, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'needs {module}.*pip install (-e )?".+\[{extra}\]"'):
        call()
