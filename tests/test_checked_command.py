"""`--to-check` and `--checked`: the round trip through a file that a person fills in."""

import contextlib
import io
import json

import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal

from osls_jax._applied.checked.tickets import Ticket
from osls_jax._applied.cli.main import main
from osls_jax.sklearn import OpenSetClassifier

NAMES = np.array(["=cmd()", "Größe", "monocyte", "alien"])
SAMPLE = samples.three()


class Folder:
    def __init__(self, path):
        self.path = path
        train = pd.DataFrame(SAMPLE.x, columns=list("abc")).assign(kind=NAMES[SAMPLE.y])
        self.test = pd.DataFrame(SAMPLE.u, columns=list("abc")).assign(
            ticket=[f"@{i}" for i in range(400)], kind=NAMES[SAMPLE.hidden]
        )
        train.to_csv(path / "train.csv", index=False)
        self.test.to_csv(path / "test.csv", index=False)
        self.notes = self.run("--to-check=asked.csv")[1]
        self.asked = pd.read_csv(path / "asked.csv")
        self.filled = self.asked.assign(kind=NAMES[SAMPLE.hidden[self.asked.row - 2]])
        self.answer = self.give(self.filled)[0]

    def run(self, *flags, test="test.csv"):
        """The JSON, or None if it is refused; and what went to standard error."""
        usual = "--label=kind", "--drop=ticket", "--estimate=mele", "--resamples=0", "--json"
        with (
            contextlib.chdir(self.path),
            contextlib.redirect_stdout(io.StringIO()) as out,
            contextlib.redirect_stderr(io.StringIO()) as err,
        ):
            code = main(["fit", "train.csv", test, *usual, *flags])
        return json.loads(out.getvalue()) if code == 0 else None, err.getvalue()

    def give(self, frame, *flags, **options):
        frame.to_csv(self.path / "filled.csv", index=False)
        return self.run("--checked=filled.csv", *flags, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return Folder(tmp_path_factory.mktemp("checked"))


def ends(answer):
    return [answer[key] for key in ("shares", "lower", "upper")]


def test_the_file_has_the_rows_and_no_hint_of_their_classes(folder):
    asked = folder.asked
    assert list(asked) == ["row", "kind", "a", "b", "c", "ticket (input)", "ticket"]
    assert asked.kind.isna().all()
    assert_allclose(asked[list("abc")], SAMPLE.u[asked.row - 2])
    assert asked["ticket (input)"].tolist() == [f"'@{row - 2}" for row in asked.row]
    assert all(asked.ticket.str[i].nunique() > 10 for i in range(1, 33))
    assert "50 new rows to check" in folder.notes
    assert "Expect the novel share's interval to be about 0." in folder.notes


def test_it_gives_the_estimators_answer_and_classes_and_plots_it(folder):
    model = OpenSetClassifier(estimate="mele").fit(SAMPLE.x, NAMES[SAMPLE.y], X_unlabeled=SAMPLE.u)
    rows = folder.asked.row - 2
    assert_array_equal(np.sort(rows), np.sort(model.rows_to_check()))
    own = model.proportions_
    model.add_checks(rows, folder.filled.kind)
    answer = folder.give(folder.filled, "--predictions=out.csv", "--plot=out.svg")[0]
    assert_allclose(ends(answer), [model.proportions_, *model.intervals().T], atol=1e-12)
    assert (answer["estimate"], answer["checks"]["kinds"][0]["kind"]) == ("checked", "alien")
    assert_allclose(answer["checks"]["model"]["shares"], own, atol=1e-9)
    predicted = pd.read_csv(folder.path / "out.csv").predicted.str.removeprefix("'")
    assert predicted.tolist() == model.predict(SAMPLE.u).tolist()
    assert "(checked, MELE)" in (folder.path / "out.svg").read_text()


@pytest.mark.parametrize(
    "save",
    [
        lambda f, path: f.assign(kind=" " + f.kind).to_excel(path, index=False, engine="openpyxl"),
        lambda f, path: f.to_csv(path, sep=";", decimal=",", encoding="cp1252", index=False),
        lambda f, path: f.round(2).assign(kind=f.kind.str.upper()).to_csv(path),
        lambda f, path: f.assign(b="1 March").rename(columns={"kind": "Label"}).to_csv(path),
        lambda f, path: f[["row", "kind"]].to_csv(path, index=False),
        lambda f, path: pd.concat([f, f[:3].assign(kind=None)]).to_csv(path, index=False),
    ],
)
def test_it_survives_what_people_do_to_it(folder, save):
    with open(folder.path / "saved", "wb") as stream:
        save(folder.filled.sort_values("a").assign(remarks="seen, twice").iloc[:, ::-1], stream)
    answer, errors = folder.run("--checked=saved")
    assert answer, errors
    assert_allclose(ends(answer), ends(folder.answer), atol=1e-12)


def test_it_gives_the_same_answer_after_the_model_has_changed(folder):
    assert_allclose(
        ends(folder.give(folder.filled, "--seed=1")[0]), ends(folder.answer), atol=1e-12
    )
    assert "no more can be added" in folder.give(folder.filled, "--seed=1", "--to-check=x.csv")[1]
    assert "lost its column 'ticket'" in folder.give(folder.filled[["row", "kind"]], "--seed=1")[1]


def test_with_no_features_a_file_is_taken_only_by_the_model_that_wrote_it(folder):
    bare = folder.filled[["row", "kind", "ticket"]]
    assert_allclose(ends(folder.give(bare)[0]), ends(folder.answer))
    folder.test.sort_values("a").to_csv(folder.path / "other.csv", index=False)
    assert "from another TEST or another model" in folder.give(bare, test="other.csv")[1]


def test_a_ticket_keeps_its_format():
    ticket, text = Ticket(1234, 400, 2, 90, 11, False), "tyywjpemuknm2cz4rde65uudvx2ajugl6"
    assert (ticket.text(17), Ticket.read(text.upper(), 17)) == (text, ticket)
    assert Ticket.read(text, 18) is Ticket.read(text[:-3], 17) is Ticket.read("é", 17) is None


def test_rows_left_blank_or_deleted_are_allowed_for(folder):
    filled = folder.filled
    blank = folder.give(filled.assign(kind=filled.kind.where(filled.index >= 4)))[0]
    assert "4 of the 50 rows drawn" in blank["warnings"]["blank_checks"]
    assert blank["upper"][-1] > blank["checks"]["without_blanks"]["upper"][-1] + 0.04
    for seed in (0, 1):
        assert_allclose(ends(folder.give(filled[4:], f"--seed={seed}")[0]), ends(blank), atol=1e-12)


def test_a_second_round_keeps_the_first_and_is_one_larger_plan(folder):
    folder.give(folder.filled, "--to-check=second.csv", "--checks=20")
    folder.run("--to-check=larger.csv", "--checks=70")
    second, larger = (pd.read_csv(folder.path / f"{name}.csv") for name in ("second", "larger"))
    assert second.kind.isna().tolist() == [True] * 20 + [False] * 50
    assert set(second.ticket) == set(larger.ticket)
    second = second.assign(kind=second.kind.fillna(pd.Series(NAMES[SAMPLE.hidden[second.row - 2]])))
    answer = folder.give(second)[0]
    assert answer["checks"]["labelled"] == 70
    second[:20].to_csv(folder.path / "new.csv", index=False)
    assert_allclose(
        ends(folder.give(folder.filled, "--checked=new.csv", "--seed=1")[0]), ends(answer)
    )


def test_the_users_own_rows_count_only_if_they_were_drawn_at_random(folder):
    own = folder.test.sample(50, random_state=0)[["a", "kind"]]
    own = own.assign(row=own.index + 2)
    assert "Rows picked by eye are no sample" in folder.give(own)[1]
    answer = folder.give(own, "--at-random", "--to-check=more.csv", "--checks=20")[0]
    assert answer["checks"]["at_random"] == 50
    more = pd.read_csv(folder.path / "more.csv")
    checks = folder.give(more.assign(kind=NAMES[SAMPLE.hidden[more.row - 2]]))[0]["checks"]
    assert (checks["labelled"], checks["at_random"], checks["blank"]) == (70, 50, 0)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda f: pd.concat([f, f[:1].assign(kind="new")]),
            "row 52, column 'kind': this row is given",
        ),
        (lambda f: f.replace("monocyte", "monocite"), "is 'monocite' the known class 'monocyte'"),
        (lambda f: f.assign(kind="#REF!"), "a spreadsheet's error"),
        (lambda f: f.assign(kind=None), "every label is blank"),
        (lambda f: f.drop(columns="kind"), "has no column 'kind'"),
        (lambda f: f.drop(columns="row"), "has no column 'row'"),
        (lambda f: f.assign(row=f.row + 400), "is not the number of an unlabelled row"),
        (lambda f: f.assign(ticket=f.ticket[::-1].to_numpy()), "only some columns were sorted"),
    ],
)
def test_a_fault_in_the_file_is_named(folder, spoil, message):
    answer, errors = folder.give(spoil(folder.filled))
    assert answer is None
    assert message in errors


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (
            lambda test: test.assign(**dict(zip("abc", samples.three(1).u.T, strict=True))),
            "another TEST",
        ),
        (lambda test: test.sort_values("a"), "TEST's rows have moved"),
        (
            lambda test: pd.concat([test, test[:5].assign(a=0)]),
            "a TEST of 400 rows, and this one has 405",
        ),
    ],
)
def test_a_file_from_another_test_is_refused(folder, other, message):
    other(folder.test).to_csv(folder.path / "other.csv", index=False)
    assert message in folder.give(folder.filled, test="other.csv")[1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--to-check=done.csv"], "may hold finished labels"),
        (["--checked=done.csv", "--to-check=done.csv"], "would overwrite"),
        (["--checked=done.csv", "--predictions=done.csv"], "would overwrite"),
        (["--checked=done.csv", "--to-check=x.csv", "--checks=351"], "350 rows are left"),
        (["--to-check=x.xlsx"], "writes CSV"),
        (["--checks=5"], "goes with --to-check"),
        (["--at-random"], "goes with --checked"),
    ],
)
def test_no_flag_costs_finished_work(folder, flags, message):
    folder.filled.to_csv(done := folder.path / "done.csv", index=False)
    before = done.read_bytes()
    assert message in folder.run(*flags)[1]
    assert done.read_bytes() == before


def test_words_of_doubt_and_an_error_rate_are_reported_and_allowed_for(folder):
    found = folder.give(folder.filled, "--error-rate=0.05")[0]
    assert_allclose(found["upper"], np.add(folder.answer["upper"], 0.05))
    assert found["checks"]["error_rate"] == 0.05
    kind = folder.filled.kind
    blank, unsure = (
        folder.give(folder.filled.assign(kind=kind.mask(kind.index < 5, word)))[0]
        for word in ("", "Unsure")
    )
    assert (ends(unsure), unsure["checks"]["read_as_blank"]) == (ends(blank), ["Unsure"])
    assert "goes with --checked" in folder.run("--error-rate=0.05")[1]
