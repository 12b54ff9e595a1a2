"""The package as a whole: its layers, its imports, and the examples in its docstrings."""

import ast
import doctest
import importlib
import subprocess
import sys
from pathlib import Path

import osls_jax

ROOT = Path(osls_jax.__file__).parent
LAYERS = [
    "_support",
    "_model",
    "_solvers",
    "_inference",
    "_estimates",
    "baselines",
    "simulation",
    "_tables",
    "_frontends",
]


def test_a_layer_imports_only_from_those_before_it():
    for rank, layer in enumerate(LAYERS[:-1]):
        for path in (ROOT / layer).glob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("osls_jax"):
                    assert node.module.split(".")[1] in LAYERS[: rank + 1], path


def test_importing_it_loads_no_extra_and_leaves_jax_free_to_be_configured():
    code = (
        "import sys, jax, osls_jax, osls_jax.plots, osls_jax._frontends.cli\n"
        "assert not {'sklearn', 'pandas', 'matplotlib'} & set(sys.modules)\n"
        "assert not jax.config.jax_enable_x64\n"
        "jax.config.update('jax_num_cpu_devices', 3)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_docstring_examples():
    paths = [path for path in ROOT.rglob("*.py") if ">>>" in path.read_text(encoding="utf-8")]
    names = [".".join(path.relative_to(ROOT.parent).with_suffix("").parts) for path in paths]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) >= 10
    assert sum(result.failed for result in results) == 0
