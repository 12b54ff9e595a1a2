"""Forked workers, files that Windows holds, a file of XLA's flags, and no standard error."""

import os
import subprocess
import sys

import jax
import pytest
from numpy.testing import assert_array_equal

from osls_jax import simulation
from osls_jax._applied import progress
from osls_jax._applied.cli.main import main
from osls_jax._runtime import files
from osls_jax.simulation._checkpoint import Checkpoint

FORKED = """
import os, signal, jax, osls_jax as osls
from osls_jax.sklearn import OpenSetClassifier
x, y = [[0.0], [1.0], [2.0], [3.0]], [0, 0, 1, 1]
data = osls.make_data(x, y, x)
if not os.fork():
    signal.alarm(30)
    for work in (
        lambda: osls.fit(data),
        lambda: osls.quadratic_features(x),
        osls.simulation.paper_scenario,
        lambda: OpenSetClassifier().fit(x, y, X_unlabeled=x),
        lambda: osls.simulation.run(jax.random.normal, lambda value: value, 2),
    ):
        try:
            work()
        except RuntimeError as error:
            print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.slow
def test_a_child_forked_after_jax_has_started_is_refused_at_once():
    printed = subprocess.check_output([sys.executable, "-c", FORKED], text=True)
    assert printed.count('get_context("spawn")') == 5


def hold(monkeypatch, refusals):
    """As Windows does while another program has the file open."""
    replace, left = os.replace, [None] * refusals

    def held(source, target):
        if left:
            raise PermissionError(13, left.pop(), str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", held)


def test_nothing_is_lost_if_a_file_is_held(tmp_path, monkeypatch):
    path = tmp_path / "a.json"
    path.write_text("1")
    hold(monkeypatch, 1)
    with pytest.raises(PermissionError, match=r"a-\w+\.json"):
        files.write_json(path, 2)
    assert sorted(each.read_text() for each in tmp_path.iterdir()) == ["1", "2\n"]


def test_a_study_goes_on_while_its_checkpoint_is_held(tmp_path, monkeypatch):
    hold(monkeypatch, 3)
    monkeypatch.setattr(Checkpoint, "due", lambda _: True)
    path, scenario = tmp_path / "a.npz", lambda key: (jax.random.normal(key), None)
    study = simulation.run(scenario, lambda value: value, 64, checkpoint=path)
    assert list(tmp_path.iterdir()) == [path]
    assert_array_equal(simulation.Study.load(path).results["estimate"], study.results["estimate"])


class Bare:
    def write(self, text):
        pass


@pytest.mark.parametrize("stream", [None, Bare()])
def test_standard_error_may_be_missing_or_bare(monkeypatch, capsys, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    with progress.shown():
        assert main(["fit", "no such file", "--label=a"]) == 2
    assert capsys.readouterr().out == ""
