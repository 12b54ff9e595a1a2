"""One labelled set and many samples: `quantify`, and `osls fit --by`."""

import json
import pickle

import cohorts
import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal

import osls_jax as osls
from osls_jax._applied.cli.main import main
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


@pytest.fixture
def patients(tmp_path, monkeypatch):
    """Files of twelve samples in two groups, a function that runs the command, and the rows."""
    x, y, u, _, sample = rows = cohorts.twelve()[0]
    status = np.repeat(["healthy", "ill"], 2400)
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(x, columns=list("pqr")).assign(kind=y).to_csv("train.csv", index=False)
    test = pd.DataFrame(u, columns=list("pqr")).assign(donor=sample, status=status)
    test.to_csv("test.csv", index=False)
    usual = "--label=kind", "--by=donor", "--estimate=mele", "--resamples=0", "--json"
    return lambda *flags: main(["fit", "train.csv", "test.csv", *usual, *flags]), rows, test


@pytest.mark.slow
def test_the_command_gives_the_estimators_cohort_comparison_and_checks(patients, capsys, tmp_path):
    run, rows, test = patients
    assert run("--compare=status", "--report=r.html", "--to-check=c.csv", "--checks=240") == 0
    answer, model = json.loads(capsys.readouterr().out), cohorts.fitted(*rows, estimate="mele")
    shares = np.ravel([each["shares"] for each in answer["groups"]])
    assert_allclose(shares, model.cohort_.to_frame().share, atol=1e-7)
    expected = model.cohort_.compare(test.groupby("donor").status.first())
    pd.testing.assert_frame_equal(pd.DataFrame(answer["comparison"]), expected, rtol=1e-4)
    assert "status: ill vs healthy" in (tmp_path / "r.html").read_text("utf-8")

    asked = pd.read_csv("c.csv")
    assert_array_equal(np.sort(asked.row - 2), np.sort(model.rows_to_check(240)))
    asked.assign(kind=rows[3][asked.row - 2]).to_csv("done.csv", index=False)
    assert run("--drop=status", "--checked=done.csv") == 0
    answer = json.loads(capsys.readouterr().out)
    model.add_checks(asked.row - 2, rows[3][asked.row - 2])
    assert_allclose(answer["shares"], model.proportions_, atol=1e-7)
    upper = np.ravel([each["upper"] for each in answer["groups"]])
    assert_allclose(upper, model.cohort_.to_frame().upper, atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "change", "message"),
    [
        (["--compare=status"], {5: "ill"}, "row 7: 'status' is 'ill' here, but 'healthy' earlier"),
        (["--compare=status"], dict.fromkeys(range(400), ""), "no value for the samples 's0'"),
        (["--compare=status"], dict.fromkeys(range(400), "odd"), "'odd' has one sample"),
        (["--compare=nothing"], {}, "nothing"),
        (["--pairs=status"], {}, "goes with --compare"),
        (["--monitor"], {}, "cannot use --monitor"),
        (["--report=r.pdf"], {}, "end its name in .html"),
    ],
)
def test_a_faulty_comparison_is_refused_before_the_fit(patients, capsys, flags, change, message):
    run, _, test = patients
    test.loc[list(change), "status"] = list(change.values())
    test.to_csv("test.csv", index=False)
    assert run(*flags) == 2
    printed = capsys.readouterr()
    assert (printed.out, message in printed.err) == ("", True)
