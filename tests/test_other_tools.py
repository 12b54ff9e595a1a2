"""Tables as R, Stata, cytometers, pandas and Excel leave them."""

import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from tables import FRAME, LABELS, UNLABELLED, command, fitted, prepared, remarks_on

import osls_jax as osls
from osls_jax._applied.checked.labels import CheckedLabels
from osls_jax._applied.tables import limits
from osls_jax._applied.tables.columns import read_columns
from osls_jax._applied.tables.reading import read_tables

RNG = np.random.default_rng(0)
X, U = FRAME.to_numpy(), UNLABELLED.to_numpy()
TWO_LEVELS = pd.MultiIndex.from_arrays([["FL1", "FL1", "FL2", "FL3"], FRAME.columns])


@pytest.fixture(autouse=True)
def _same_draws():
    RNG.bit_generator.state = np.random.default_rng(0).bit_generator.state


def read(tmp_path, content):
    (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_tables([tmp_path / "t"], as_text=["kind"])[0]


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (lambda x: 150 * np.sinh(0.7 * x + 1), lambda x: (60 * x + 250).round(), "whole numbers"),
        (lambda x: np.exp(x / 2), lambda x: x / 2, "the labelled rows are skewed"),
        (lambda x: x / 2 + 2, lambda x: np.sinh(x / 2 + 2) / 5, "the unlabelled rows are skewed"),
        (
            lambda x: np.log1p(RNG.poisson(np.exp(x / 2))),
            lambda x: RNG.poisson(np.exp(x / 2)),
            "whole",
        ),
        (lambda x: x, lambda x: 1000 * x, "other units"),
        (lambda x: x, lambda x: 1.5 * x + 9, None),
        (lambda x: np.exp(x / 2), lambda x: 1.5 * np.exp(x / 2), None),
        (lambda x: 60 * x, lambda x: (60 * x).round(), None),
    ],
)
def test_another_transform_is_refused_or_doubted_and_drift_is_not(first, second, words):
    if words is None:
        assert "different_scales" not in remarks_on(first(X), second(U))
    elif "skewed" in words:
        found = prepared(first(X), second(U))
        assert words in found.remarks.warnings["different_scales"]
        assert found.doubts.void
    else:
        for refusing in (prepared, lambda x, u: osls.make_data(x, LABELS == "B", u)):
            with pytest.raises(ValueError, match=f"different scales.*{words}"):
                refusing(first(X), second(U))


@pytest.mark.parametrize(
    ("column", "code", "rates"),
    [
        (lambda n: RNG.normal(6, 2, n), -9, (0, 0.1)),
        (lambda n: RNG.normal(90, 20, n).round(1), 99, (0, 0.04)),
        (lambda n: RNG.lognormal(6, 1, n).round(), 999, (0.1, 0)),
        (lambda n: RNG.integers(18, 90, n), 99, (0, 0.1)),
        (lambda n: RNG.integers(1, 6, n), 9, (0.03, 0.2)),
    ],
)
def test_a_code_that_piles_up_in_one_sample_is_named(column, code, rates):
    def coded(rows, rate):
        return np.c_[rows, np.where(RNG.random(len(rows)) < rate, code, column(len(rows)))]

    assert f": {code} in '4'" in remarks_on(coded(X, rates[0]), coded(U, rates[1]))["missing_code"]
    assert not remarks_on(coded(X, 0), coded(U, 0))


def test_zeros_at_another_rate_are_no_code():
    assert "missing_code" not in remarks_on(X.clip(0), (U - 1).clip(0))


@pytest.mark.parametrize("form", ["frame", "text", "sparse"])
def test_declared_codes_are_gaps_in_fitting_and_predicting(form):
    def rows(frame, code):
        frame = frame.assign(b=frame.b.mask(np.arange(len(frame)) % 9 == 0, code))
        frame = frame.assign(t=np.resize(["p", "q", "r"], len(frame))) if form == "text" else frame
        return sparse.csr_array(frame.to_numpy()) if form == "sparse" else frame

    code = "refused" if form == "text" else -9
    declared = [code, 77] if form == "sparse" else {"b": code}
    own = fitted(rows(FRAME, code), LABELS, rows(UNLABELLED, code), missing_values=declared)[0]
    plain = fitted(rows(FRAME, np.nan), LABELS, rows(UNLABELLED, np.nan))[0]
    assert_array_equal(own.data_.x_test, plain.data_.x_test)
    assert_array_equal(
        own.predict_proba(rows(FRAME, code)), plain.predict_proba(rows(FRAME, np.nan))
    )
    with pytest.raises(ValueError, match="missing_values names 'z'"):
        fitted(FRAME, LABELS, UNLABELLED, missing_values={"z": 1})


def test_the_command_takes_codes_for_all_columns_or_one_and_rs_default_file(tmp_path, capsys):
    options = {"sep": " ", "index_label": False, "quoting": csv.QUOTE_NONNUMERIC}
    test = UNLABELLED.rename(index="cell {}".format)
    test.iloc[:2, :2] = [[-9, 999], [999, -9]]
    FRAME.assign(kind=LABELS).rename(index=str).to_csv(tmp_path / "train", **options)
    test.to_csv(tmp_path / "test", **options)
    flags = f"--predictions={tmp_path / 'out.csv'}", "--missing", "-9", "b=999"
    found = command(capsys, tmp_path / "train", tmp_path / "test", *flags)
    assert found["features"] == [*"abcd"]
    assert found["warnings"]["wild_cells"].count("column 'a'") == 1
    assert "2 in 'b', 1 in 'a'" in found["notes"][-1]
    assert pd.read_csv(tmp_path / "out.csv")["row names"].tolist() == test.index.tolist()


@pytest.mark.parametrize(
    "written",
    [
        lambda days: days.strftime("%Y%m%d").astype(int),
        lambda days: days.strftime("%Y%m%d%H%M").astype(int),
        *(
            lambda days, form=form: days.strftime(form).astype(int)
            for form in ("%Y%m", "%y%m%d", "%m%d%Y", "%Y%j", "%Y%W")
        ),
        lambda days: days.map(pd.Timestamp.toordinal),
        lambda days: days.as_unit("s").astype("int64") + 12_219_379_200,  # SPSS
        lambda days: days.year + days.day_of_year / 366,
        *(lambda days, u=u: days.as_unit(u).astype("int64") for u in ("s", "ms", "ns")),
        lambda days: (days - pd.Timestamp("1899-12-30")).days + 0.25,
        lambda days: (days - pd.Timestamp("1970-01-01")).days,
    ],
)
def test_dates_of_another_period_are_left_out_or_doubted(written):
    def dated(rows, last):
        days = pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(0, last, len(rows)), "D")
        return np.c_[rows, written(days)]

    found = prepared(x := dated(X, 270), u := dated(U, 360))
    if (x[:, 4] % 1).any():  # which a measurement could be
        assert "'4' may hold" in found.remarks.warnings["date_column"]
        assert_array_equal(found.doubts.without.x_test, np.c_[U, 0 * U[:, 0]])
    else:
        assert "were left out: '4' holds" in found.remarks.gaps[0]
        assert_array_equal(found.data.x_test, U)
        with pytest.raises(ValueError, match="would fake a novel class: '4' holds"):
            osls.make_data(x, LABELS == "B", u)
    alike = prepared(dated(X, 270), dated(U, 270))
    assert (alike.data.x_test.shape[1], alike.doubts.without) == (5, None)


def test_statas_missing_values_are_no_class_unless_they_are_names(tmp_path, capsys):
    marks = np.resize([".", ".a", ".Z"], len(U))
    both = pd.concat([FRAME.assign(kind=LABELS), UNLABELLED.assign(kind=marks)], ignore_index=True)
    both.to_csv(tmp_path / "both", index=False)
    assert command(capsys, tmp_path / "both")["classes"] == ["B", "T", "novel"]
    objects = both.kind.mask(both.kind.str.startswith("."), pd.io.stata.StataMissingValue(102))
    for y, known in ((both.kind, "BT"), (objects, "BT"), (np.where(LABELS == "B", ".c", ".py"), 0)):
        model = fitted(both.iloc[: len(y), :4], y, None if known else UNLABELLED)[0]
        assert model.classes_.tolist() == [*(known or [".c", ".py"]), "novel"]
    table = read(tmp_path, "a,b\n1,.b\n2,5\n3,6\n")
    assert_array_equal(read_columns([table], ["b"]).values[:, 0], [np.nan, 5, 6])


def test_names_that_do_not_match_are_never_paired_in_silence():
    x, u = FRAME.set_axis(TWO_LEVELS, axis=1), UNLABELLED.set_axis(TWO_LEVELS, axis=1)
    assert_array_equal(fitted(x, LABELS, u.iloc[:, ::-1])[0].data_.x_test, U)
    with pytest.raises(ValueError, match="none of the feature names"):
        fitted(x, LABELS, u.rename(columns=str.upper))
    assert not fitted(x, LABELS, pd.DataFrame(U))[1]


@pytest.mark.parametrize(
    "name", ["y", "batch", "sample_weight", "sample", "sample_weight_unlabeled"]
)
def test_an_index_in_another_order_is_refused(name):
    values = {"y": LABELS, "batch": LABELS, "sample": ["s"] * 600}.get(name, np.ones(600))

    def fit(index):
        given = {"y": LABELS, name: pd.Series(values, index)}
        return fitted(FRAME, given.pop("y"), UNLABELLED, **given)[0].proportions_

    assert_array_equal(fit(FRAME.index), fit(FRAME.index + 7))
    with pytest.raises(ValueError, match=f"{name} has the index of X"):
        fit(FRAME.index[::-1])


def test_the_core_refuses_such_an_index_too():
    with pytest.raises(ValueError, match="y_train has the index of x_train"):
        osls.make_data(FRAME, pd.Series(LABELS == "B").astype(int)[::-1], UNLABELLED)


@pytest.mark.parametrize(
    "write",
    [
        lambda t: t.to_csv(sep="\t", index_label=False),
        lambda t: t.to_csv(sep=" ", index=False),
        lambda t: t.to_csv(sep=" ", index_label=False, decimal=",", quoting=2),
        lambda t: "A title\n" + t.iloc[:, :4].to_csv(sep=";", index_label=False),
        lambda t: t.set_axis(TWO_LEVELS.insert(4, ("kind", "")), axis=1).to_csv(index=False),
        lambda t: t.iloc[:, :4].set_axis(TWO_LEVELS, axis=1).to_csv(),
        lambda t: t.iloc[:, :4].set_axis(TWO_LEVELS, axis=1).rename_axis("cell").to_csv(),
    ],
)
def test_headers_of_r_and_pandas_lose_no_row(tmp_path, write):
    table = read(tmp_path, write(FRAME[:9].assign(kind=LABELS[:9])))
    names = [name for name in table.names if name.split()[-1] in "abcd"]
    assert names in ([*"abcd"], ["FL1 a", "FL1 b", "FL2 c", "FL3 d"])
    assert_allclose(read_columns([table], names).values, X[:9])


@pytest.mark.parametrize("index", [range(9), pd.RangeIndex(9, name="id"), [*"rstuvwxyz"]])
@pytest.mark.parametrize(
    ("upper", "lower", "names"),
    [
        ("PPQQ", "abab", ["P a", "P b", "Q a", "Q b"]),
        ("PPQQ", "abcd", [*"abcd"]),
        ("PPQQ", [0, 1, 0, 1], ["P 0", "P 1", "Q 0", "Q 1"]),
    ],
)
def test_a_header_of_merged_cells_is_read(tmp_path, index, upper, lower, names):
    columns = pd.MultiIndex.from_arrays([[*upper, "kind"], [*lower, ""]])
    frame = pd.DataFrame(X[:9], index).assign(kind=LABELS[:9]).set_axis(columns, axis=1)
    frame.to_excel(stream := io.BytesIO())
    table = read(tmp_path, stream.getvalue())
    assert table.names[1:] == [*names, "kind"]
    assert_allclose(read_columns([table], names).values, X[:9])


def test_a_row_below_repeated_names_is_a_level_only_if_it_numbers_them(tmp_path):
    table = read(tmp_path, "pc,pc,kind\n1,2,\n0.5,3,a\n7,8,b\n")
    assert (table.names, len(table.lines)) == (["pc 1", "pc 2", "kind"], 2)
    with pytest.raises(ValueError, match="2 columns are named 'pc'"):
        read(tmp_path, "A title\npc,pc,kind\n4,2,\n0.5,3,a\n7,8,b\n")


def test_a_header_of_numbers_below_titles_is_kept(tmp_path):
    table = read(tmp_path, "Spectra\nunit,nm\n400,410,420,kind\n1,2,3,a\n4,5,6,b\n")
    assert table.names == ["400", "410", "420", "kind"]


@pytest.mark.parametrize("header", ['"","x"', '"","x","y"', '"x","y"'])
@pytest.mark.parametrize(
    ("firsts", "are_names"),
    [(["AC-1", "AG-1", "TG-1"], True), (["7", "2", "7.1"], True), (["7.5", "2", "3.1"], False)],
)
def test_row_names_are_told_from_measurements(tmp_path, header, firsts, are_names):
    cells = ",0.5,0.25" if "y" in header else ",0.5"
    table = read(tmp_path, "\n".join([header, *(f'"{first}"{cells}' for first in firsts)]))
    assert (table.beside == (table.names[0],) and table.names[1] == "x") == are_names


def test_the_names_of_write_csv_are_no_feature_and_join_the_predictions(tmp_path, capsys):
    FRAME.assign(kind=LABELS).rename(index="old {}".format).to_csv(tmp_path / "train")
    UNLABELLED.rename(index="new {}".format).to_csv(tmp_path / "test")
    flag = f"--predictions={tmp_path / 'out.csv'}"
    assert command(capsys, tmp_path / "train", tmp_path / "test", flag)["features"] == [*"abcd"]
    assert pd.read_csv(tmp_path / "out.csv")["column 1"][7] == "new 7"


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (FRAME.to_stata, "Stata's"),
        (lambda stream: FRAME.to_stata(stream, version=118), "Stata's"),
        (lambda stream: stream.write(gzip.compress(b"X\n\0\0\0\3\0\4\3\1")), "write.csv"),
        (lambda stream: stream.write(b"FCS3.1         256    1456"), "FCS file"),
        (FRAME.to_feather, "binary"),
        (FRAME.to_pickle, "binary"),
        (lambda stream: np.save(stream, X), "binary"),
    ],
)
def test_another_tools_own_format_is_refused_as_such(tmp_path, write, words):
    write(stream := io.BytesIO())
    with pytest.raises(ValueError, match=words):
        read(tmp_path, stream.getvalue())


@pytest.mark.parametrize(
    "changes",
    [
        {
            "schemas.openxmlformats.org/spreadsheetml/2006": "purl.oclc.org/ooxml/spreadsheetml",
            "schemas.openxmlformats.org/officeDocument/2006": "purl.oclc.org/ooxml/officeDocument",
        },
        {"workbook.xml": "book2.xml"},
        {">a<": ">a_x000D_\n<"},
    ],
)
def test_other_valid_workbooks_are_read_or_named(tmp_path, changes):
    def changed(text):
        for old, new in changes.items():
            text = text.replace(old, new)
        return text

    pd.DataFrame({"x": [1.5, 2], "kind": ["a", "b"]}).to_excel(saved := io.BytesIO(), index=False)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(changed(name), changed(old.read(name).decode()))
        assert any(key.encode() in old.read(name) for key in changes for name in old.namelist())
    if len(changes) > 1:
        with pytest.raises(ValueError, match="Strict Open XML workbook; save it as an ordinary"):
            read(tmp_path, stream.getvalue())
    else:
        assert read(tmp_path, stream.getvalue()).text(1).cells().tolist() == ["a", "b"]


@pytest.mark.parametrize(
    "lists",
    [
        pa.array([[0] * 30] * 40),
        pa.array([[[0] * 6] * 5] * 40, pa.list_(pa.list_(pa.int8(), 6), 5)),
        pa.array([[0] * 30] + [None] * 39),
    ],
)
def test_each_entry_of_a_list_counts_towards_the_limit(tmp_path, monkeypatch, lists):
    pq.write_table(pa.table({"e": lists}), stream := io.BytesIO())
    monkeypatch.setattr(limits, "MOST_CELLS", 1000)
    with pytest.raises(ValueError, match="too large"):
        read(tmp_path, stream.getvalue())


def test_a_terminals_codes_are_spelt_out_in_a_file_and_known_again(tmp_path, capsys):
    label = "\x1b[2JB\x9b\u202e"
    FRAME.assign(kind=np.where(LABELS == "B", label, "T")).to_csv(tmp_path / "train", index=False)
    UNLABELLED.to_csv(tmp_path / "test", index=False)
    command(capsys, tmp_path / "train", tmp_path / "test", f"--predictions={tmp_path / 'out.csv'}")
    text = (tmp_path / "out.csv").read_text()
    assert all(character.isprintable() for character in text.replace("\n", ""))
    checked = CheckedLabels(["T", label, "novel"])
    checked.add(0, written := r"\x1b[2JB\x9b\u202e", "")
    assert (written in text, checked.known()) == (True, {0: 1})
