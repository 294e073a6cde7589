"""Importing a package that only an extra installs."""

import importlib
from pathlib import Path
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """The imported module, or an error that gives the command to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        root = Path(__file__).parents[2]
        command = (
            f'`pip install -e "{root}[{extra}]"`'
            if (root / "pyproject.toml").exists() and (root / ".git").exists()
            else f'`pip install ".[{extra}]"` in a clone of aimm_jax'
        )
        raise ImportError(
            f"{purpose} needs {error.name or module}, which is not installed. Run {command}.",
            name=error.name,
        ) from error
