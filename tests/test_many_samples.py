"""One labelled set and many samples: `quantify`, and `osls fit --by`."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal

import osls_jax as osls
from osls_jax._commands.cli import main
from osls_jax.sklearn import OpenSetClassifier

pytestmark = pytest.mark.filterwarnings("ignore::osls_jax.OpenSetWarning")
SIZES = {"=north": 400, "007": 250, "tiny": 2, "blank": 30}


def test_quantify_is_a_fresh_fit_and_leaves_the_model_alone(three):
    sample, other = three[0], samples.three(1, (0.1, 0.4, 0.1, 0.4)).u
    x, y = np.vstack([sample.u, sample.x]), np.append([-1] * 400, sample.y + 5)
    model = OpenSetClassifier(estimate="mele", novel_label=0, sort_classes=True).fit(x, y)
    before, x[:] = pickle.dumps(model), 0
    expected = np.roll(osls.fit(sample._replace(u=other).data()).pi, 1)
    assert_allclose(model.quantify(other), expected, atol=1e-7)
    assert pickle.dumps(model) == before
    fitted = model.quantify(other[:300], np.arange(300) % 3, full_output=True)
    repeated = model.quantify(np.repeat(other[:300], np.arange(300) % 3, axis=0))
    assert_allclose(fitted.proportions_, repeated, atol=1e-6)
    assert np.all(np.diff(fitted.intervals()) > 0)
    with pytest.raises(ValueError, match="3 features"):
        model.quantify(other[:, :2])


def test_quantify_follows_a_fit_with_no_unlabelled_rows_and_reads_text(three):
    x, u = (pd.DataFrame(rows[:, :2], columns=["a", "b"]) for rows in (three[0].x, three[0].u))
    x["c"], u["c"] = (np.where(rows[:, 2] > 1, "high", "low") for rows in (three[0].x, three[0].u))
    shares = OpenSetClassifier(estimate="mele").fit(x, three[0].y).quantify(u[["c", "b", "a"]])
    fresh = OpenSetClassifier(estimate="mele").fit(x, three[0].y, X_unlabeled=u)
    assert_array_equal(shares, fresh.proportions_)


@pytest.fixture
def files(three, tmp_path):
    """The groups' rows are shuffled together. That called blank holds no value."""
    parts = [
        pd.DataFrame(samples.three(seed).u[:size], columns=list("abc")).assign(Site=name)
        for seed, (name, size) in enumerate(SIZES.items())
    ]
    parts[-1][list("abc")] = np.nan
    test = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    test.to_csv(tmp_path / "test.csv", index=False)
    train = pd.DataFrame(three[0].x, columns=list("abc")).assign(kind=three[0].y, site="home")
    train.to_csv(tmp_path / "train.csv", index=False)
    paths = [str(tmp_path / name) for name in ("train.csv", "test.csv")]
    return test, ["fit", *paths, "--label=kind", "--by=site", "--estimate=mele", "--resamples=0"]


def test_each_group_gets_its_own_answer_and_a_bad_one_stops_no_other(
    three, files, tmp_path, capsys
):
    test, command = files
    outputs = [f"--{flag}={tmp_path / flag}.csv" for flag in ("output", "predictions")]
    assert main([*command, "--json", *outputs, f"--plot={tmp_path / 'a.svg'}"]) == 0
    groups = {each["group"]: each for each in json.loads(capsys.readouterr().out)["groups"]}
    assert {name: each["rows"] for name, each in groups.items()} == SIZES
    assert "Too few rows" in groups["tiny"]["error"]
    assert (groups["blank"]["status"], groups["blank"]["shares"]) == ("failed", None)

    tidy = pd.read_csv(tmp_path / "output.csv").set_index("site")
    rows = pd.read_csv(tmp_path / "predictions.csv")
    for name, written in (("=north", "'=north"), ("007", "007")):
        own = (test.Site == name).to_numpy()
        u = test[own].iloc[:, :3].to_numpy()
        weights = np.arange(400) < len(u)
        fit = osls.fit(three[0]._replace(u=np.resize(u, (400, 3))).data(weights_test=weights))
        assert_allclose([groups[name]["shares"], tidy.share[written]], [fit.pi] * 2, atol=1e-7)
        assert_allclose(rows["p(novel)"][own], fit.posterior(u)[:, 3], atol=1e-6)
    assert tidy.share["tiny"].isna().all()
    assert rows.predicted.isna().sum() == 32
    assert "=north" in (tmp_path / "a.svg").read_text()


def test_the_table_has_a_line_for_each_group(files, capsys):
    assert main(files[1]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    assert {line.split()[1] for line in lines[2:]} == set(SIZES)
    assert main([*files[1], "--by=nothing"]) == 2
    assert "name one of them with --by" in capsys.readouterr().err
