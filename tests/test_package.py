"""The package as a whole: its layers, its imports, and the examples in its docstrings."""

import ast
import doctest
import importlib
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import osls_jax
from osls_jax._methods.method import Method

ROOT = Path(osls_jax.__file__).parent
LAYERS = [
    *(
        "_support",
        "_runtime",
        "_artefacts",
        "_model",
        "_solvers",
        "_inference",
        "_methods",
        "methods",
    ),
    *("_checked", "baselines", "simulation", "_tables", "_report", "_analysis", "_cohort"),
    "_legacy",
]
FRONT_ENDS = ["_estimator", "_commands"]
STATISTICS = ["_model", "_solvers", "_inference", "_methods", "_checked", "baselines"]


def nodes(layer, kind):
    for path in (ROOT / layer).rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


def imports(layer):
    for path, node in nodes(layer, ast.ImportFrom):
        for name in (f"{node.module}.{alias.name}".split(".") for alias in node.names):
            if name[0] == "osls_jax":
                yield path, name[1:]


def test_a_layer_imports_only_from_those_before_it():
    for rank, layer in enumerate([*LAYERS, *FRONT_ENDS]):
        for path, name in imports(layer):
            is_annotation = (path.name, name[-1]) == ("padding.py", "Data")
            on_loading = (layer, name[0]) == ("_legacy", "_estimator")
            assert name[0] in (*LAYERS[:rank], layer) or is_annotation or on_loading, path
    assert not [path for path, name in imports("_tables") if name[0] in ("_methods", "methods")]


def test_the_statistics_know_little_of_the_runtime():
    used = {tuple(name) for layer in STATISTICS for _, name in imports(layer)}
    assert {name[-1] for name in used if name[0] == "_runtime"} == {
        "compiled",
        "map_ahead",
        "meshes",
    }


def test_nothing_holds_cached_propertys_lock_which_python_3_11_shares_between_threads():
    assert not [path for path in ROOT.rglob("*.py") if "cached_property" in path.read_text("utf-8")]


def test_no_front_end_or_report_reads_a_private_field():
    own = {"self", "super()", "other"}  # the estimator, and its copy
    allowed = {"_replace", "_asdict", "_fields", "_exit"}  # NamedTuple's and os's public names
    running = {*vars(Method), "_description", "_trials"}  # a method's own, by which it is run
    for layer in [*FRONT_ENDS, "_analysis", "_report", "_cohort"]:
        for path, node in nodes(layer, ast.Attribute | ast.Call):
            if isinstance(node, ast.Attribute):
                owner, name = node.value, node.attr
            elif getattr(node.func, "id", None) in ("getattr", "hasattr"):
                owner, name = node.args[0], str(getattr(node.args[1], "value", ""))
            else:
                continue
            of_method = re.search("method|mele|kind", ast.unparse(owner)) and name in running
            if name.startswith("_") and not name.endswith("__") and name not in allowed:
                assert ast.unparse(owner) in own or (layer == "_analysis" and of_method), (
                    path,
                    name,
                )


def test_importing_it_loads_no_extra_and_leaves_jax_free_to_be_configured():
    code = (
        "import signal; before = signal.getsignal(signal.SIGINT)\n"
        "import sys, jax, osls_jax, osls_jax.plots, osls_jax._commands.cli\n"
        "assert not {'sklearn', 'pandas', 'matplotlib'} & set(sys.modules)\n"
        "assert not jax.config.jax_enable_x64\n"
        "assert signal.getsignal(signal.SIGINT) == before\n"
        "jax.config.update('jax_num_cpu_devices', 3)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_docstring_examples():
    paths = [path for path in ROOT.rglob("*.py") if ">>>" in path.read_text(encoding="utf-8")]
    names = [".".join(path.relative_to(ROOT.parent).with_suffix("").parts) for path in paths]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) >= 10
    assert sum(result.failed for result in results) == 0


def test_the_reference_has_every_public_name():
    listed = (Path(__file__).parents[1] / "docs/reference.md").read_text(encoding="utf-8").split()
    for part in ("", ".methods", ".baselines", ".simulation", ".plots"):
        module = importlib.import_module(f"osls_jax{part}")
        for name in set(module.__all__) - {"baselines", "methods", "simulation"}:
            assert f"{module.__name__}.{name}" in listed


@pytest.mark.skipif(
    not Path("/proc/self/maps").exists(), reason="it watches Linux's list of libraries"
)
def test_ctrl_c_while_the_command_imports_ends_it_with_no_traceback():
    heeding = (  # a shell's background job ignores Ctrl-C, and its children inherit that
        "import os, signal, sys; signal.signal(signal.SIGINT, signal.SIG_DFL); "
        "os.execv(sys.executable, [sys.executable, '-m', 'osls_jax', 'study'])"
    )
    child = subprocess.Popen([sys.executable, "-c", heeding], stderr=subprocess.PIPE, text=True)
    while child.poll() is None and "jaxlib" not in Path(f"/proc/{child.pid}/maps").read_text():
        time.sleep(0.005)
    child.send_signal(signal.SIGINT)
    assert (child.communicate()[1], child.returncode) == ("osls: interrupted\n", 130)
