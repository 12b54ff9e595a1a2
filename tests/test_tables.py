"""Files as people save them give the numbers of a clean one, or one line that says why not."""

import pytest
from numpy.testing import assert_array_equal

from osls_jax._tables.columns import read_features, read_labels
from osls_jax._tables.reading import read_table

CLEAN = "size,Weight g,kind\n1.5,1200,café\n-0.25,35,thé\n3,1e3,café\n"
VALUES = [[1.5, 1200], [-0.25, 35], [3, 1000]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, names=("size", "Weight g"), decimal=None, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path, **options)
    return table, read_features(table, table, names, decimal)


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
        "Survey of drinks,,\nExported today,,\n" + CLEAN,
        EUROPEAN,
        EUROPEAN.replace("1200", "1.200"),
        EUROPEAN.replace("1200", "1\u202f200"),
        "sep=;\n" + EUROPEAN,
        "Survey, with a comma\n" + EUROPEAN.replace(";", "\t"),
    ],
)
def test_every_form_reads_alike(tmp_path, content):
    table, features = read(tmp_path, content)
    assert_array_equal(features.train, VALUES)
    assert read_labels(table, table.find("kind")).tolist() == ["café", "thé", "café"]


@pytest.mark.parametrize("content", ["size\n1.5\n2\n", "size\n1,5\n2,0\n", "Title\nsize\n1.5\n2\n"])
def test_a_single_column(tmp_path, content):
    assert_array_equal(read(tmp_path, content, ["size"])[1].train, [[1.5], [2]])


def test_text_columns_are_encoded(tmp_path):
    rows = "".join(
        f"{a},{b},{c}\n" for a, b, c in zip("yn" * 3, "rgbRGB", ["TRUE", "false"] * 3, strict=True)
    )
    _, features = read(tmp_path, "a,b,c\n" + rows, "abc")
    assert features.names == ["a=y", "b=b", "b=g", "b=r", "c"]
    assert_array_equal(features.train[:2], [[1, 0, 0, 1, 1], [0, 0, 1, 0, 0]])


def test_an_ambiguous_number_is_settled_by_the_flag(tmp_path):
    for mark, value in ((",", 1.234), (".", 1234)):
        assert read(tmp_path, "size;b\n1,234;5\n", ["size"], mark)[1].train == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("35", ""), "data.csv, row 3, column 'Weight g': a value is missing"),
        ("Title\n\n" + CLEAN.replace("35", "NA"), "row 5, column 'Weight g': a value is missing"),
        (CLEAN.replace("35", "3S"), "row 3, column 'Weight g': '3S' is not a number"),
        (CLEAN.replace("35", "1e999"), "row 3, column 'Weight g': '1e999' is too large"),
        (CLEAN.replace("35", '"3,5"'), "row 3, column 'Weight g': '3,5' uses another decimal mark"),
        ("size;Weight g\n1,234;5\n", "row 2, column 'size': '1,234' could hold a decimal mark"),
        ("size;Weight g\n1.234;5\n", "row 2, column 'size': '1.234' could hold a decimal mark"),
        (
            "size,Weight g\n" + "2020-01-01,5\n2021-01-01,6\n" * 3,
            "column 'size'.*not a plain number",
        ),
        ("size,Weight g\n" + "".join(f"id{i},5\n" for i in range(30)), "column 'size'.*--drop"),
        (CLEAN.replace("-0.25", "-0,25"), "row 3: 4 cells"),
        (CLEAN.replace("35,", ""), "row 3: 2 cells"),
        (CLEAN.replace("thé", '"thé'), "row 3: a quoted cell runs on"),
        (CLEAN.replace("kind", "size"), "2 columns are named 'size'"),
        (CLEAN.replace("size", "other"), "no column 'size'"),
        (CLEAN + "Total,1,2\n", "row 5: this looks like a row of totals"),
        ((CLEAN + CLEAN[19:]).encode() + b"1,2,\xe9\n", "row 8: this is not UTF-8"),
        ("", "no rows of data"),
        ("size,Weight g\n", "no rows of data"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_what_is_missing_or_ambiguous_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(("label", "message"), [("", "label is missing"), ("CAFÉ", "same class")])
def test_doubtful_labels_are_named(tmp_path, label, message):
    table, _ = read(tmp_path, CLEAN.replace("thé", label))
    with pytest.raises(ValueError, match=f"row 3, column 'kind'.*{message}"):
        read_labels(table, 2)


def test_another_scripts_code_page_is_detected_and_noted(tmp_path):
    content = CLEAN.replace("café", "чёрный кофе").replace("thé", "зелёный чай")
    table, _ = read(tmp_path, content.encode("cp1251"))
    assert read_labels(table, 2)[1] == "зелёный чай"
    assert "cp1251" in table.notes[0]
