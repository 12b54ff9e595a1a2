"""`osls fit`, from files to an answer."""

import contextlib
import csv
import json
import sys

import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose

import osls_jax as osls
from osls_jax._applied.cli.main import main

LABELS = np.array(["=cmd()", "[red]$x^$\x1b[2J", "novel"])


def command(folder, sample, *flags):
    """The columns are in another order in each file, and there is an id to drop."""
    train = pd.DataFrame(sample.x, columns=list("abc")).assign(
        kind=LABELS[sample.y], id=np.arange(300)
    )
    test = pd.DataFrame(sample.u, columns=list("ABC")).assign(id=[f"-{i}+x" for i in range(400)])
    train.to_csv(folder / "train.csv", index=False)
    test.iloc[:, ::-1].to_csv(
        folder / "test.csv", index=False, sep=";", decimal=",", encoding="utf-16"
    )
    paths = [str(folder / name) for name in ("train.csv", "test.csv")]
    return ["fit", *paths, "--label=Kind", "--drop=id", "--resamples=19", "--estimate=mele", *flags]


def test_it_gives_the_cores_answer_and_keeps_text_as_text(three, tmp_path, capsys):
    sample, data, fit = three
    outputs = f"--predictions={tmp_path / 'out.csv'}", f"--plot={tmp_path / 'out.svg'}"
    assert main(command(tmp_path, sample, "--json", *outputs)) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["classes"] == [*LABELS, "novel_"]
    assert_allclose(
        [answer[key] for key in ("shares", "lower", "upper")],
        [fit.pi, *osls.intervals(fit, data)[:2]],
        atol=1e-9,
    )
    assert answer["novelty_test"]["p_value"] == 0.05
    assert "no_novel_class" not in answer["warnings"]

    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert [*header[:3], *header[-3:-1]] == ["row", "predicted", "p(=cmd())", "id", "novel_cluster"]
    written = np.array(["'=cmd()", r"[red]$x^$\x1b[2J", "novel", "novel_"])
    assert [row[1] for row in rows] == written[fit.classify(sample.u)].tolist()
    assert (rows[0][0], rows[0][-3]) == ("2", "'-0+x")
    assert_allclose(
        np.array([row[2:6] for row in rows], float), osls.posterior(fit.params, sample.u), atol=1e-9
    )
    assert r"[red]$x^$\x1b[2J" in (tmp_path / "out.svg").read_text()


def test_the_files_are_written_when_no_one_reads_the_report(tmp_path, closed_pipe):
    outputs = f"--predictions={tmp_path / 'out.csv'}", f"--plot={tmp_path / 'out.svg'}"
    with contextlib.redirect_stdout(closed_pipe):
        assert main(command(tmp_path, samples.three(), "--resamples=0", *outputs)) == 1
    assert len(pd.read_csv(tmp_path / "out.csv")) == 400
    assert "Class shares" in (tmp_path / "out.svg").read_text()


def test_it_warns_when_there_is_no_novel_class(tmp_path, capsys):
    warned = []
    for seed in range(5):
        assert main(command(tmp_path, samples.three(seed, (0.5, 0.3, 0.2, 0)))) == 0
        printed = capsys.readouterr().out
        assert "\x1b" not in printed
        warned.append("Warning: No evidence of a novel class" in printed)
    assert sum(warned) >= 3


def test_it_warns_of_a_poor_fit_and_of_separation(tmp_path, capsys):
    sample = samples.three()
    assert (
        main(
            command(
                tmp_path,
                sample._replace(x=sample.x * np.array([1, 4, 1])[sample.y, None]),
                "--json",
            )
        )
        == 0
    )
    assert "poor_fit" in json.loads(capsys.readouterr().out)["warnings"]
    assert (
        main(command(tmp_path, samples.three(spread=10), "--json", "--ridge=0", "--resamples=0"))
        == 0
    )
    assert "separable" in json.loads(capsys.readouterr().out)["warnings"]["not_converged"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--predictions={}/test.csv"], "would overwrite"),
        (["--predictions={}/link.csv"], "would overwrite"),
        (["--predictions={}/a.png", "--plot={}/a.png"], "would overwrite"),
        (["--plot={}/a.bmp"], ".png, .pdf or .svg"),
        (["--label=nothing"], "no column 'nothing'"),
        (["--label=a"], "should name a column of classes"),
        (["--features=kind"], "is the label"),
        (["--drop=nothing"], "check --drop"),
        (["--novel-label=novel"], "known class"),
        (["--level=95"], "--level holds 95"),
        (["--fdr=10"], "--fdr holds 10"),
        (["--encoding=klingon"], "--encoding"),
    ],
)
def test_bad_use_gets_one_line_and_touches_nothing(tmp_path, capsys, flags, message):
    arguments = command(tmp_path, samples.three(), *(flag.format(tmp_path) for flag in flags))
    (tmp_path / "link.csv").hardlink_to(tmp_path / "train.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main([*arguments, "--drop=kind"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_missing_extra_names_its_install_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(command(tmp_path, samples.three(), f"--plot={tmp_path / 'a.png'}")) == 2
    assert "python -m pip install matplotlib" in capsys.readouterr().err


def answer_for(capsys, *arguments):
    flags = ["--label=kind", "--estimate=mele", "--resamples=0", "--json"]
    assert main(["fit", str(arguments[0]), *flags, *map(str, arguments[1:])]) == 0
    return json.loads(capsys.readouterr().out)


def frames(sample):
    train, test = (pd.DataFrame(rows, columns=list("abc")).copy() for rows in (sample.x, sample.u))
    return train.assign(kind=sample.y + 1, remark=[f"seen by eye, {i}" for i in range(300)]), test


@pytest.mark.parametrize(
    ("name", "writer"), [("a.csv.gz", "to_csv"), ("a.xlsx", "to_excel"), ("a.pq", "to_parquet")]
)
def test_one_file_or_two_in_any_format(three, tmp_path, capsys, name, writer):
    sample, _, fit = three
    (train, test), path, out = frames(sample), tmp_path / name, tmp_path / "out.csv"
    test.to_csv(tmp_path / "test.csv", index=False)
    getattr(train, writer)(path, index=False)
    two = answer_for(capsys, path, tmp_path / "test.csv")
    both = pd.concat([test[:9], train, test[9:]]).assign(id=range(700)).astype({"kind": "Int64"})
    getattr(both, writer)(path, index=False)
    one = answer_for(capsys, path, "--drop=id", f"--predictions={out}")
    for answer in (one, two):
        assert answer["classes"] == ["1", "2", "3", "novel"]
        assert_allclose(answer["shares"], fit.pi, atol=1e-7)
        assert "['remark'] are only in labelled rows" in answer["notes"][0]
    written = pd.read_csv(out)
    assert written["id"].tolist() == [*range(9), *range(309, 700)]
    assert_allclose(written["p(novel)"], fit.posterior(sample.u)[:, 3], atol=1e-7)


def test_a_label_may_mark_the_unlabelled_rows(three, tmp_path, capsys):
    (train, test), path = frames(three[0]), tmp_path / "all.csv"
    pd.concat([train, test.assign(kind=0)]).drop(columns="remark").to_csv(path, index=False)
    assert main(["fit", str(path), "--label=kind"]) == 2
    assert "--unlabeled-label 0" in capsys.readouterr().err
    answer = answer_for(capsys, path, "--unlabeled-label=0")
    assert_allclose(answer["shares"], three[2].pi, atol=1e-7)


@pytest.mark.slow
def test_wild_cells_gaps_and_a_category_of_one_file_are_named(three, tmp_path, capsys):
    train, test = frames(three[0])
    test.loc[4, "b"], train.loc[5, "a"] = 99999, np.nan
    paths = tmp_path / "train.csv", tmp_path / "test.csv"
    train.assign(site="north").to_csv(paths[0], index=False)
    test.assign(site=["south"] * 40 + ["north"] * 360).to_csv(paths[1], index=False)
    assert "'south' (40 rows)" in answer_for(capsys, *paths)["warnings"]["telltale_column"]
    answer = answer_for(capsys, *paths, "--drop=site")
    assert_allclose(answer["shares"], three[2].pi, atol=0.01)
    assert f"99999 in {paths[1]}, row 6, column 'b'" in answer["warnings"]["wild_cells"]
    assert "1 in 'a'" in answer["notes"][-1]


def test_outputs_keep_their_permissions_and_any_script_is_plotted_quietly(three, tmp_path, capsys):
    train, test = frames(three[0])
    train["kind"] = np.array(["猫", "बिल्ली", "\U00013000"])[three[0].y]
    pd.concat([train, test]).to_csv(tmp_path / "all.csv", index=False)
    plot = tmp_path / "private.png"
    plot.touch(0o600)
    answer_for(capsys, tmp_path / "all.csv", f"--plot={plot}")  # a glyph warning would be an error
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert plot.stat().st_mode & 0o777 == 0o600
