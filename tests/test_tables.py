"""Files as people save them give the numbers of a clean one, or one line that says why not."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from osls_jax._applied.tables import limits
from osls_jax._applied.tables.columns import read_columns
from osls_jax._applied.tables.labels import read_labels
from osls_jax._applied.tables.reading import read_tables

CLEAN = "size,Weight g,kind\n1.5,1200,café\n-0.25,35,thé\n3,1e3,café\n"
VALUES = [[1.5, 1200], [-0.25, 35], [3, 1000]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, names=("size", "Weight g"), **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    (table,) = read_tables([path], as_text=["kind"], **options)
    return table, read_columns([table], names)


def labels(table):
    known, codes = read_labels(table, table.find("kind"))
    return [known[code] for code in codes]


def workbook(*sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


FRAME = pd.read_csv(io.StringIO(CLEAN))
CELLS = [list(FRAME), *FRAME.to_numpy().tolist()]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ").replace("\n", "\xa0\n "),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("size,Weight g", "SIZE,weight_G"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace("1200", '"1,200"').replace("-", "−"),
        CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
        "Survey of drinks\n\n" + CLEAN,
        "Survey, 2020\n" + CLEAN,
        CLEAN.replace("Weight g", '"Weight\ng"'),
        CLEAN.replace("1.5", "１．５").replace("-0", "－０").replace("1200", "１，２００"),
        "Survey of drinks,,\nExported today,,\n" + CLEAN,
        EUROPEAN,
        EUROPEAN.replace("1200", "1.200"),
        EUROPEAN.replace("1200", "1\u202f200"),
        "sep=;\n" + EUROPEAN,
        "Survey, with a comma\n" + EUROPEAN.replace(";", "\t"),
        pytest.param(gzip.compress(EUROPEAN.encode("cp1252")), id="gzip"),
        pytest.param(workbook(CELLS), id="xlsx"),
        pytest.param(workbook([], [["Title"], [], *([None, *row] for row in CELLS)]), id="offset"),
        pytest.param(workbook([list(map(str, row)) for row in CELLS]), id="numbers as text"),
        pytest.param(FRAME.to_parquet(), id="parquet"),
        pytest.param(
            FRAME.astype({"kind": "category"}).set_axis([*"xyz"]).to_parquet(), id="index"
        ),
    ],
)
def test_every_form_reads_alike(tmp_path, content):
    table, columns = read(tmp_path, content)
    assert_array_equal(columns.values, VALUES)
    assert labels(table) == ["café", "thé", "café"]
    assert len(table.names) == 3


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2))
def test_every_double_comes_back_exactly(tmp_path_factory, values):
    content = "size,Weight g\n0.5,1\n" + ",".join(map(repr, values))
    assert_array_equal(read(tmp_path_factory.mktemp("t"), content)[1].values[1], values)


def test_a_quoted_cell_may_have_both_commas_and_line_breaks(tmp_path):
    content = 'size,Weight g,"kind,\nas told"\n1.5,1200,"sweet, or\nnot"\n-0.25,35,a\n3,1e3,a\n'
    table, columns = read(tmp_path, content)
    assert table.names[-1] == "kind, as told"
    assert_array_equal(columns.values, VALUES)


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "NaN", "?", "#N/A", "NULL", "#REF!", "#ZAHL!"])
def test_a_gap_is_missing_however_it_is_written(tmp_path, gap):
    values = read(tmp_path, CLEAN.replace("35", gap))[1].values
    assert_array_equal(values[:, 1], [1200, np.nan, 1000])


@pytest.mark.parametrize(
    "content",
    [
        "size\n1.5\n2\n",
        ",size\n0,1.5\n1,2\n",
        ",Title\nid,size\n0,1.5\n1,2\n",
        "size\n1,5\n2,0\n",
        "Title\nsize\n1.5\n2\n",
    ],
)
def test_a_single_column(tmp_path, content):
    assert_array_equal(read(tmp_path, content, ["size"])[1].values, [[1.5], [2]])


def test_text_columns_are_encoded(tmp_path):
    rows = "".join(
        f"{a},{b},{c}\n" for a, b, c in zip("yn" * 3, "rgbRGB", ["TRUE", "false"] * 3, strict=True)
    )
    _, columns = read(tmp_path, "a,b,c\n" + rows, "abc")
    assert columns.categories == {0: ["n", "y"], 1: ["b", "g", "r"]}
    assert_array_equal(columns.values[2:4], [[1, 0, 1], [0, 2, 0]])


def test_an_ambiguous_number_is_settled_by_the_flag(tmp_path):
    for mark, value in ((",", 1.234), (".", 1234)):
        assert read(tmp_path, "size;b\n1,234;5\n", ["size"], decimal=mark)[1].values == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + CLEAN.replace("35", "x"), "data.csv, row 5, column 'Weight g': 'x' is not"),
        (CLEAN.replace("35", "3S"), "row 3, column 'Weight g': '3S' is not a number"),
        (CLEAN.replace("35", "1e999"), "row 3, column 'Weight g': '1e999' is too large"),
        (CLEAN.replace("35", '"3,5"'), "row 3, column 'Weight g': '3,5' uses another decimal mark"),
        ("size;Weight g\n1,234;5\n", "row 2, column 'size': '1,234' could hold a decimal mark"),
        ("size;Weight g\n1.234;5\n", "row 2, column 'size': '1.234' could hold a decimal mark"),
        (
            "size,Weight g\n" + "3 cm,5\n4 cm,6\n" * 3,
            "column 'size'.*not a plain number",
        ),
        ("size,Weight g\n" + "".join(f"id{i},5\n" for i in range(30)), "column 'size'.*--drop"),
        (CLEAN.replace("-0.25", "-0,25"), "row 3: 4 cells"),
        (CLEAN.replace("35,", ""), "row 3: 2 cells"),
        (CLEAN.replace("thé", '"thé'), "row 3: a quoted cell runs on"),
        (CLEAN.replace("kind", "size"), "2 columns are named 'size'"),
        (CLEAN.replace("size", "other"), "no column 'size'"),
        (CLEAN + "Total,1,2\n", "row 5: this looks like a row of totals"),
        ("", "no rows of data"),
        ("size,Weight g\n", "no rows of data"),
        (b"PK\x03\x04", "save it as CSV"),
        pytest.param(gzip.compress(CLEAN.encode())[:-12], "damaged or incomplete", id="gzip"),
        pytest.param(FRAME.to_parquet()[:-9], "damaged or incomplete", id="parquet"),
        pytest.param(workbook([*CELLS, [1, "x", "a"]]), "row 5, column 'Weight g'", id="xlsx"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("label", "message"),
    [("", "label is missing"), ("#NAME?", "spreadsheet's error"), ("CAFÉ", "same class")],
)
def test_doubtful_labels_are_named(tmp_path, label, message):
    table, _ = read(tmp_path, CLEAN.replace("thé", label))
    with pytest.raises(ValueError, match=f"row 3, column 'kind'.*{message}"):
        read_labels(table, 2)


def test_text_that_is_not_in_the_given_encoding_is_refused(tmp_path):
    with pytest.raises(ValueError, match="not text in utf-8; save it as UTF-8, or give --encoding"):
        read(tmp_path, CLEAN.encode("cp1252"), encoding="utf-8")


def test_another_scripts_code_page_is_detected_and_noted(tmp_path):
    content = CLEAN.replace("café", "чёрный кофе").replace("thé", "зелёный чай")
    table, _ = read(tmp_path, content.encode("cp1251"))
    assert labels(table)[1] == "зелёный чай"
    assert "cp1251" in table.notes[0]


@pytest.mark.parametrize(
    ("words", "pages"),
    [
        (["ναι", "όχι", "γάτα"], ["cp1253", "cp1253"]),
        (["да", "нет", "кошка"], ["cp1251", "cp1251"]),
        (["żółty", "łąka", "kot"], ["utf-8", "cp1250"]),
        (["はい", "いいえ", "猫"], ["cp932", "utf-16"]),
    ],
)
def test_a_word_reads_alike_in_both_files_or_is_refused(tmp_path, words, pages):
    paths, (yes, no, label) = [tmp_path / "train.csv", tmp_path / "test.csv"], words
    paths[0].write_text("a,kind\n" + f"{yes},{label}\n{no},{label}\n" * 5, pages[0])
    paths[1].write_text("a,b\n" + f"{yes},1\n{no},2\n" * 5, pages[1])
    encoding = None
    if "cp1251" not in pages:  # so few words do not show the others
        with pytest.raises(ValueError, match=r"in one file and .* give --encoding"):
            read_columns(read_tables(paths), ["a"])
        encoding = min(pages)
    columns = read_columns(read_tables(paths, encoding), ["a"])
    assert len(columns.categories[0]) == 2
    assert_array_equal(columns.values[:10], columns.values[10:])


def zipped(name, content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


LONG = CLEAN + "1,2,a\n" * 20_000


@pytest.mark.parametrize(
    ("limit", "most", "content"),
    [
        ("MOST_BYTES", 10_000, LONG),
        ("MOST_BYTES", 10_000, gzip.compress(LONG.encode())),
        ("MOST_BYTES", 10_000, zipped("xl/workbook.xml", LONG)),
        ("MOST_ROWS", 2, CLEAN),
        ("MOST_ROWS", 2, FRAME.to_parquet()),
        ("MOST_ROWS", 2, workbook(CELLS)),
        ("MOST_COLUMNS", 2, CLEAN),
        ("MOST_CELLS", 8, CLEAN),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isupper() else "",
)
def test_a_file_past_a_limit_is_refused(tmp_path, monkeypatch, limit, most, content):
    monkeypatch.setattr(limits, limit, most)
    with pytest.raises(ValueError, match=f"too large: the limit is {most:,}"):
        read(tmp_path, content)
