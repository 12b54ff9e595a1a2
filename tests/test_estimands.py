"""Studies of what is not a share, and of competitors that are not written in JAX."""

import dataclasses
import os
import pickle
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import toy_study
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.ensemble import ExtraTreesClassifier

import osls_jax as osls
from osls_jax import plots, simulation
from osls_jax._core.inference.intervals import ContrastInterval
from osls_jax.simulation import Grid, Study, Truth

PI, MEANS = np.array([0.5, 0.2, 0.3]), np.array([0.0, 3, 1])


def normal(key, shift=0.0):
    estimands = {"means": MEANS + shift, "$gap$": 3.0}
    return MEANS[None] + shift + jax.random.normal(key, (25, 3)), Truth(PI, estimands=estimands)


def of_means(rows, z=1.96):
    mean = rows.mean(0)
    own = {"estimate": mean, "lower": mean - z / 5, "upper": mean + z / 5, "se": 0 * mean + 0.2}
    return {"means": own, "$gap$": mean[1] - mean[0]}


@pytest.fixture(scope="module")
def study():
    estimators = {"a": of_means, "b": lambda rows: of_means(rows[:5], 1.0) | {"pi": jnp.array(PI)}}
    return simulation.run(normal, estimators, 2000)


def test_each_estimand_has_the_measures_that_theory_gives(study):
    summary = study.summary()
    expected = {"means.bias": 0, "means.rmse": 0.2, "means.coverage": 0.95, "$gap$.rmse": 0.08**0.5}
    for name, value in expected.items():
        found = summary.measures["a"][name]
        assert np.all(np.abs(found.value - value) < 4 * found.error)
    assert_allclose(summary.measures["a"]["means.model_se"].value, 0.2)
    assert "coverage" not in summary.measures["b"]
    assert_allclose(summary.estimands["means"], MEANS)
    found = study.compare("a", "b").measures["a - b"]["means.coverage"]
    assert np.all(np.abs(found.value - 1.95 + 2 * stats.norm.cdf(0.2**0.5)) < 4 * found.error)


def test_tables_and_plots_name_the_estimands(study, tmp_path):
    summary = study.summary()
    rmse = summary.measures["b"]["means.rmse"]
    line = next(k for k in str(summary).split("\n") if k.startswith("| b") and "means[1]" in k)
    assert [cell.split()[0] for cell in line.split("|")[3:6:2]] == ["3", f"{rmse.value[1]:.4g}"]
    rows = [line[:-3].split(" & ") for line in summary.to_latex(["rmse"], k=-1).split("\n")[4:-2]]
    assert [row[1] for row in rows[6:]] == [r"$\pi_{2}$", *(row[1] for row in rows[2:6])]
    assert rows[-2][1:] == ["means[1]", f"${rmse.value[1]:.3f}$ (${rmse.error[1]:.3f}$)"]
    ax = plots.study(study, "coverage", ax=Figure().subplots())
    assert [each.get_text() for each in ax.get_xticklabels()] == [f"means[{k}]" for k in range(3)]
    ax = plots.zip_plot(study, "b", k=1, ax=Figure().subplots())
    assert len(ax.collections[0].get_segments()) == round(
        2000 * summary.measures["b"]["means.coverage"].value[1]
    )
    grid = Grid({(1,): study, (2,): study}, ["size"]).compare("a", "b")
    ax = plots.grid(grid, "$gap$.rmse", ax=Figure().subplots())
    ax.figure.savefig(tmp_path / "grid.png")
    assert (ax.get_ylabel(), grid.to_latex(["$gap$.rmse"]).count("a - b")) == ("RMSE, $gap$", 2)
    assert ax.lines[0].get_ydata()[0] == grid[1,].measures["a - b"]["$gap$.rmse"].value


@pytest.mark.parametrize(
    ("fields", "centre", "others", "scored"),
    [
        (["pi", "lower", "upper"], PI, {"means": MEANS}, "coverage"),
        (["lower", "upper"], PI, {}, "coverage"),
        (["lower", "upper"], MEANS, {}, None),
        (["estimate", "lower", "upper"], PI, {}, None),
        (["mean", "lower", "upper"], PI, {}, None),
        (["value"], MEANS, {}, None),
        (["estimate", "lower", "upper"], MEANS, {"means": MEANS}, "means.coverage"),
        (["estimate", "lower", "upper"], MEANS, {"means": MEANS, "medians": MEANS}, None),
    ],
)
def test_results_that_name_no_estimand_are_never_scored_in_silence(fields, centre, others, scored):
    results = {f"truth.{name}": value for name, value in {"pi": PI, **others}.items()}
    results |= {f"a.{k}": centre + {"lower": -0.1, "upper": 0.1}.get(k, 0) for k in fields}
    summary = Study({k: np.tile(v, (4, 1)) for k, v in results.items()}, ("a",), 0).summary()
    found = [name for name in summary.measures["a"] if name.endswith(("coverage", "rmse"))]
    assert found[-1:] == [scored] * bool(scored)
    assert ("not scored" in str(summary)) == (scored is None)
    assert ("taken to be of" in str(summary)) == (bool(scored) and "pi" not in fields)


def test_a_bare_truth_is_the_estimand_and_a_truth_keeps_its_own():
    summary = simulation.run(toy_study.scenario, jnp.mean, 40).summary()
    assert summary.measures["estimate"]["bias"].value == summary.measures["estimate"]["value"].value
    assert pickle.loads(pickle.dumps(normal(jax.random.key(0))[1])).estimands["$gap$"] == 3


def fussy(rows):
    if rows[0] > 0.5:
        raise ArithmeticError(f"{rows[0]} is too large")
    rows.sort()
    return {"estimate": rows[24:26].mean(), "steps": 3}


def careful(rows):
    try:
        return np.array(rows).mean()
    except Exception:
        return 0.0


def test_plain_functions_see_the_same_replicates_in_other_processes_and_failures_count():
    estimators = {
        "rows": lambda rows: rows,
        "fussy": fussy,
        "careful": careful,
        "process": lambda rows: [float(rows[0]), os.getpid()],
    }
    study = simulation.run(toy_study.scenario, estimators, 70)
    rows, summary = study.results["rows"], study.summary()
    bad = rows[:, 0] > 0.5
    assert_allclose(study.results["fussy.estimate"], np.where(bad, np.nan, np.median(rows, 1)))
    assert_allclose(study.results["careful"], rows.mean(1))
    assert_allclose(study.results["process"][:, 0], rows[:, 0])
    assert (os.getpid() in study.results["process"][:, 1]) == (os.cpu_count() == 1)
    assert (summary.failed["fussy"], summary.failed["careful"]) == (bad.sum(), 0)
    assert summary.statuses["fussy"] == {
        f"ArithmeticError: {rows[bad][0, 0]} is too large": bad.sum()
    }
    assert summary.measures["fussy"]["rmse"].finite == 70 - bad.sum()
    assert study.compare("fussy", "careful").failed == {"fussy - careful": bad.sum()}


def trees(data):
    forest = ExtraTreesClassifier(3).fit(data.x_train, data.y_train)

    def posterior(x):
        return np.pad(forest.predict_proba(x), ((0, 0), (0, 1)))

    assert len(data.x_test) == data.weights_test.sum()
    return osls.Result(posterior(data.x_test).mean(0), classifier=posterior)


def test_a_scikit_learn_competitor_is_seeded_unpadded_scored_and_resumed(tmp_path):
    y = np.arange(90) % 3
    x = np.random.default_rng(0).normal(size=(90, 2)) + 2 * y[:, None]
    scenario, path = simulation.resampled_scenario(x, y, 1, pad=True), tmp_path / "study.npz"
    simulation.run(scenario, trees, 3, checkpoint=path)
    resumed, whole = (simulation.run(scenario, trees, 6, checkpoint=p) for p in (path, None))
    assert resumed.to_frame().equals(whole.to_frame())
    assert Study.load(path).to_frame().equals(whole.to_frame())
    measures = whole.summary().measures["estimate"]
    assert (measures["bias"].value[-1], whole.summary().failed["estimate"]) == (-0.5, 0)
    assert 0.4 < measures["accuracy"].value <= 0.5
    with pytest.raises(ValueError, match="left as it is"):
        simulation.run(
            scenario, lambda d: dataclasses.replace(trees(d), status=2), 7, checkpoint=path
        )


def test_a_fault_raises_and_a_competitor_that_always_fails_is_warned_of():
    with pytest.raises(AttributeError, match="maen"):
        simulation.run(toy_study.scenario, lambda rows: rows.maen(), 4)
    with pytest.warns(osls.OpenSetWarning, match="every replicate, first with ZeroDivisionError"):
        study = simulation.run(toy_study.scenario, lambda rows: float(rows[0]) / 0, 4)
    assert study.summary().failed == {"estimate": 4}
    with pytest.raises(ValueError, match="return one shape"):
        simulation.run(toy_study.scenario, lambda rows: rows[rows > 0], 4)


def test_a_contrasts_interval_is_scored_as_it_is():
    base = simulation.gaussian_scenario([[0, 0], [3, 1]], [0.6, 0.4], n=20, m=20)

    def estimator(data):
        return {"gap": ContrastInterval(*(data.x_test[0, 0] * 0 + v for v in (0.25, 0.1, 0.3, 2)))}

    def scenario(key):
        data, truth = base(key)
        return data, truth._replace(estimands={"gap": truth.pi[0] - truth.pi[1]})

    summary = simulation.run(scenario, estimator, 2).summary()
    found = [summary.measures["estimate"][f"gap.{name}"].value for name in ("bias", "coverage")]
    assert_allclose(found, [0.05, 1])
    assert summary.failed["estimate"] == 2


ON_TWO_HOSTS = """
import sys, jax, numpy as np
from osls_jax import simulation
address, host, path = sys.argv[1:]
options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
jax.distributed.initialize(address, 2, int(host), **options)
plain = lambda x: float(x) / int(x < 1)
for count in (3, 150):
    scenario = lambda key: (jax.random.normal(key), None)
    found = simulation.run(scenario, {"x": lambda x: x, "y": plain}, count, checkpoint=path).results
    np.testing.assert_allclose(found["y"], np.where(found["x"] < 1, found["x"], np.nan), 1e-6)
"""


@pytest.mark.slow
def test_two_hosts_share_a_plain_functions_replicates(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        command = [sys.executable, "-c", ON_TWO_HOSTS, f"127.0.0.1:{probe.getsockname()[1]}"]
    hosts = [subprocess.Popen([*command, host, tmp_path / "study.npz"]) for host in "01"]
    try:
        assert [host.wait(200) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    assert len(Study.load(tmp_path / "study.npz")) == 150
