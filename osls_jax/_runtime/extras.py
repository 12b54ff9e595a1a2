"""Optional packages, imported when they are first needed."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or raise an ImportError that says how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        name = "scikit-learn" if package == "sklearn" else package
        raise ImportError(
            f"This needs {name}. Install it with: python -m pip install {name} "
            f'(or, in a clone of osls_jax: python -m pip install ".[{extra}]").'
        ) from error
