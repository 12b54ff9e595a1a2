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
# Each imports only from those before it.
LAYERS = [
    *("_runtime", "_stored.schema", "_core.artefacts", "_core.model", "_core.solvers"),
    *("_core.inference", "_methods", "methods", "baselines", "simulation", "_stored"),
    *("_applied.padding", "_applied.progress", "_applied.running", "_applied.tables"),
    *("_applied.checked", "_applied.analysis", "_applied.report"),
]
FRONT_ENDS = ["_applied.sklearn", "_applied.cli"]
STATISTICS = ["_core", "_methods", "baselines"]


def nodes(layer, kind):
    own = ROOT / layer.replace(".", "/")
    paths = [*own.rglob("*.py")] or [own.with_suffix(".py")]
    for path in paths:
        tree = ast.parse(path.read_text(encoding="utf-8"))
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


def imports(layer):
    for path, node in nodes(layer, ast.ImportFrom):
        for name in (f"{node.module}.{alias.name}." for alias in node.names):
            if name.startswith("osls_jax."):
                yield path, name.removeprefix("osls_jax.")


def test_a_layer_imports_only_from_those_before_it():
    for rank, layer in enumerate([*LAYERS, *FRONT_ENDS]):
        allowed = tuple(f"{each}." for each in (*LAYERS[:rank], layer))
        assert not [found for found in imports(layer) if not found[1].startswith(allowed)]
    assert not [path for path, name in imports("_applied.tables") if "methods." in name]


def test_no_two_classes_share_a_name():
    names = [node.name for _, node in nodes("", ast.ClassDef) if not node.name.startswith("_")]
    assert not {name for name in names if names.count(name) > 1}


def test_the_statistics_know_little_of_the_runtime():
    used = {
        name.split(".")[1] for own in STATISTICS for _, name in imports(own) if "_runtime" in name
    }
    assert used == {"closures", "compiling", "cores", "forks", "meshes", "text", "warning"}


def test_nothing_holds_cached_propertys_lock_which_python_3_11_shares_between_threads():
    assert not [path for path in ROOT.rglob("*.py") if "cached_property" in path.read_text("utf-8")]


def test_no_front_end_or_report_reads_a_private_field():
    own = {"self", "super()", "other"}  # the estimator, and its copy
    allowed = {
        "_replace",
        "_asdict",
        "_fields",
        "_exit",
        "_getframe",
        "_get_source",
    }  # other libraries' own
    running = {*vars(Method), "_description", "_trials"}  # a method's own, by which it is run
    for layer in ["_applied"]:
        for path, node in nodes(layer, ast.Attribute | ast.Call):
            if isinstance(node, ast.Attribute):
                owner, name = node.value, node.attr
            elif getattr(node.func, "id", None) in ("getattr", "hasattr"):
                owner, name = node.args[0], str(getattr(node.args[1], "value", ""))
            else:
                continue
            of_method = re.search("method|mele|kind", ast.unparse(owner)) and name in running
            if name.startswith("_") and not name.endswith("__") and name not in allowed:
                assert ast.unparse(owner) in own or ("analysis" in path.parts and of_method), (
                    path,
                    name,
                )


def test_importing_it_loads_no_extra_and_leaves_jax_free_to_be_configured():
    code = (
        "import signal; before = signal.getsignal(signal.SIGINT)\n"
        "import sys, jax, osls_jax\n"
        "assert not [name for name in sys.modules if name.startswith('osls_jax._applied')]\n"
        "import osls_jax.plots, osls_jax._applied.cli.main\n"
        "assert not {'sklearn', 'pandas', 'matplotlib'} & set(sys.modules)\n"
        "assert not jax.config.jax_enable_x64\n"
        "assert signal.getsignal(signal.SIGINT) == before\n"
        "jax.config.update('jax_num_cpu_devices', 3)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_docstring_examples():
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    paths = [path for path in ROOT.rglob("*.py") if ">>>" in path.read_text(encoding="utf-8")]
    for path in paths:
        own = vars(
            importlib.import_module(".".join(path.relative_to(ROOT.parent).with_suffix("").parts))
        )
        for name, value in own.items():  # a public function goes by its public module's name
            if (
                getattr(value, "__globals__", None) is own
                or getattr(value, "__module__", 0) == own["__name__"]
            ):
                for test in finder.find(value, name, module=False, globs=own):
                    runner.run(test)
    assert runner.tries >= 10
    assert runner.failures == 0


def test_the_reference_has_every_public_name():
    listed = (Path(__file__).parents[1] / "docs/reference.md").read_text(encoding="utf-8").split()
    for part in ("", ".methods", ".baselines", ".estimands", ".simulation", ".plots"):
        module = importlib.import_module(f"osls_jax{part}")
        for name in set(module.__all__) - {"baselines", "estimands", "methods", "simulation"}:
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
