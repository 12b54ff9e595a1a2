"""The notebooks' first cell finds the package, here against a mock of Colab and of pip."""

import json
import sys
import types
from pathlib import Path
from unittest import mock

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
WHEEL = "osls_jax-1.0-py3-none-any.whl"


@pytest.fixture
def install(tmp_path, monkeypatch):
    (tmp_path / "content").mkdir()
    monkeypatch.chdir(tmp_path / "content")
    monkeypatch.setitem(sys.modules, "google.colab", None)
    (source,) = {"".join(json.loads(p.read_bytes())["cells"][1]["source"]) for p in NOTEBOOKS}

    def run(missing=("osls_jax",), uploaded=None):
        def upload():
            return {name: Path(name).write_bytes(b"") for name in uploaded}

        if uploaded is not None:
            colab = types.SimpleNamespace(files=types.SimpleNamespace(upload=upload))
            monkeypatch.setitem(sys.modules, "google.colab", colab)
        found = mock.patch("importlib.util.find_spec", lambda name: name not in missing)
        with found, mock.patch("subprocess.run") as pip:
            exec(source, {})
        return pip.call_args and pip.call_args.args[0][5:]

    return run


@pytest.mark.parametrize("name", [WHEEL, WHEEL.replace(".whl", " (1).whl")])
def test_on_colab_it_asks_for_the_wheel_once(install, name):
    assert install(uploaded=[name]) == install(uploaded=[]) == [WHEEL]
    assert Path(WHEEL).exists()


def test_it_installs_a_clone_and_only_what_is_missing(install, tmp_path):
    assert install(missing=()) is None
    (tmp_path / "osls_jax").mkdir()
    (tmp_path / "osls_jax/__init__.py").touch()
    assert install(missing=("osls_jax", "sklearn")) == ["scikit-learn", ".."]


@pytest.mark.parametrize("uploaded", [None, [], ["data.csv"]])
def test_with_no_wheel_it_says_what_to_do(install, uploaded):
    with pytest.raises(RuntimeError, match="again"):
        install(uploaded=uploaded)
