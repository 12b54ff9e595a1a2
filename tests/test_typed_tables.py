"""Workbooks, Parquet files and DataFrames give the numbers that their owners see in them."""

import io
import uuid
import zipfile

import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import osls_jax as osls
from osls_jax._applied.tables.columns import read_columns
from osls_jax._applied.tables.labels import read_labels
from osls_jax._applied.tables.reading import read_tables
from osls_jax._applied.tables.typed import from_frame

ROWS = [[1.5, 10, "a"], [2.5, 20, None], [3.5, 30, "b"], [4.5, 40, None], [5.5, 50, None]]
VECTORS = [[1.0, 2.0], None, [5.0, 6.0]]


def sheet_of(rows, above=()):
    sheet = openpyxl.Workbook().active
    for row in [*above, ["x", "y", "kind"], *rows]:
        sheet.append(row)
    return sheet


def read(tmp_path, sheet, edit=lambda xml: xml, **options):
    sheet.parent.save(stream := io.BytesIO())
    with zipfile.ZipFile(stream) as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)))
    return read_tables([tmp_path / "a.xlsx"], as_text=["kind"], **options)[0]


def parquet(tmp_path, columns, **options):
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    return read_tables([tmp_path / "a.parquet"], **options)[0]


def test_a_merged_cell_fills_its_rows_and_a_merged_title_is_no_header(tmp_path):
    sheet = sheet_of(ROWS, [["Survey"], []])
    for cells in ("A1:C2", "C4:C5", "C6:C7", "B7:B8"):
        sheet.merge_cells(cells)
    table = read(tmp_path, sheet)
    known, codes = read_labels(table, 2, blanks=True)
    assert (known, codes.tolist()) == (["a", "b"], [0, 0, 1, 1, -1])
    assert_array_equal(read_columns([table], "y").values[:, 0], [10, 20, 30, 40, 40])
    assert "merged cells, first C4:C5" in table.notes[-1]


@pytest.mark.parametrize("stored", [b"<v></v>", b"<v>0</v>", b""])
def test_a_formula_that_was_never_calculated_is_refused_only_if_it_is_used(tmp_path, stored):
    sheet = sheet_of([*ROWS, [6.5, "=B2*6", '="a"']])
    table = read(tmp_path, sheet, lambda xml: with_values(xml, stored))
    assert read_columns([table], "x").values[-1] == 6.5
    with pytest.raises(ValueError, match="row 7, column 'y': this formula was never calculated"):
        read_columns([table], "xy")
    with pytest.raises(ValueError, match="row 7, column 'kind': this formula"):
        read_labels(table, 2, blanks=True)


def with_values(xml, value):
    for empty in (b"<v></v>", b"<v/>", b"<v />"):
        xml = xml.replace(b"</f>" + empty, b"</f>" + value)
    return xml


def test_a_calculated_formula_gives_its_value_even_if_that_is_zero(tmp_path):
    def saved(xml):
        return with_values(xml, b"<v>0</v>").replace(b'fullCalcOnLoad="1"', b"")

    table = read(tmp_path, sheet_of([*ROWS, [6.5, "=B2*0", "a"]]), saved)
    assert_array_equal(read_columns([table], "xy").values[-1], [6.5, 0])


@pytest.mark.parametrize("flag", [b'fullCalcOnLoad="1"', b'calcMode="manual" calcOnSave="0"'])
def test_a_scripts_zeros_are_refused_beside_a_column_that_it_gave_values(tmp_path, flag):
    def saved(xml):
        xml = with_values(xml, b"<v>0</v>").replace(b"3+4</f><v>0", b"3+4</f><v>7")
        return xml.replace(b'fullCalcOnLoad="1"', flag)

    table = read(tmp_path, sheet_of([*ROWS, ["=3+4", "=B2*6", "a"], ["=1-1", 1, "a"]]), saved)
    assert_array_equal(read_columns([table], "x").values[-2:, 0], [7, 0])
    with pytest.raises(ValueError, match="row 7, column 'y': this formula was never calculated"):
        read_columns([table], "y")


def test_a_column_that_is_missing_points_to_the_other_sheets(tmp_path):
    (sheet := sheet_of(ROWS)).parent.create_sheet("data").append(["label"])
    with pytest.raises(ValueError, match=r"no column 'label'.*several sheets.*to the front"):
        read(tmp_path, sheet).index("label", "check it")


def test_hidden_rows_and_columns_are_read_and_named(tmp_path):
    sheet = sheet_of(ROWS)
    sheet.row_dimensions[3].hidden = sheet.row_dimensions[4].hidden = True
    sheet.row_dimensions[30].hidden = sheet.column_dimensions["B"].hidden = True
    table = read(tmp_path, sheet)
    assert len(table.lines) == 5
    assert "2 hidden rows, from row 3" in table.notes[0]
    assert "hidden columns" in table.notes[1]


@pytest.mark.parametrize(
    ("text", "mark", "value"), [("1,234", ",", 1.234), ("1,234", ".", 1234), ("1,5", None, 1.5)]
)
def test_a_stored_number_says_nothing_of_the_decimal_mark_in_texts(tmp_path, text, mark, value):
    table = read(tmp_path, sheet_of([[2.125, 1, 0.5], [text, 2, 1.5]]), decimal=mark)
    assert_array_equal(read_columns([table], "x").values[:, 0], [2.125, value])
    assert read_labels(table, 2)[0] == ["0.5", "1.5"]


@pytest.mark.parametrize(
    "extra",
    [
        pa.array([[1], [2, 3], None]),
        pa.array([{"a": 1}, {"a": 2}, None]),
        pa.array([uuid.UUID(int=i).bytes for i in range(3)], pa.uuid()),
        pa.array([[("a", 1)]] * 3, pa.map_(pa.string(), pa.int8())),
    ],
)
@pytest.mark.parametrize("dropped", [[], ["extra"]])
def test_parquet_with_a_column_of_any_type_is_read(tmp_path, extra, dropped):
    table = parquet(tmp_path, {"x": [1, 2, 3], "extra": extra}, as_text=dropped)
    assert_array_equal(read_columns([table], "x").values[:, 0], [1, 2, 3])


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.large_list(pa.float64()), "frame"])
def test_equally_long_lists_of_numbers_are_features(tmp_path, kind):
    if kind == "frame":
        table = from_frame("X", pd.DataFrame({"e": VECTORS, "x": [7, 8, 9]}), ["e", "x"])
    else:
        table = parquet(tmp_path, {"e": pa.array(VECTORS, kind), "x": [7, 8, 9]})
    columns = read_columns([table], "ex")
    assert columns.names == ["e[0]", "e[1]", "x"]
    assert_array_equal(columns.values, [[1, 2, 7], [np.nan, np.nan, 8], [5, 6, 9]])
    longer = from_frame("U", pd.DataFrame({"e": [[1, 2, 3]], "x": [1]}), ["e", "x"])
    with pytest.raises(ValueError, match="'e' has 3 entries a row in U"):
        read_columns([table, longer], "ex")


@pytest.mark.parametrize(
    ("first", "values"), [(jnp.array([1.0, 2]), [1, 2]), ([None, 2], [np.nan, 2]), ((1, 2), [1, 2])]
)
def test_a_vector_may_be_of_any_kind_and_have_gaps(first, values):
    table = from_frame("X", pd.DataFrame({"e": [first, *VECTORS]}), ["e"])
    assert_array_equal(read_columns([table], "e").values[:2], [values, [1, 2]])


def test_the_core_warns_that_it_takes_categories_for_quantities():
    frame = pd.DataFrame({"two": pd.Categorical([3, 3, 8]), "shop": pd.Categorical([75, 10, 20])})
    with pytest.warns(osls.OpenSetWarning, match="'shop' is categorical"):
        osls.make_data(frame, [0, 1, 1], frame)


@pytest.mark.parametrize("saved", [False, True])
def test_categories_that_are_numbers_are_no_quantities(tmp_path, saved):
    frame = pd.DataFrame({"shop": pd.Categorical([75, 10, None, 20])})
    table = parquet(tmp_path, frame) if saved else from_frame("X", frame, ["shop"])
    columns = read_columns([table, from_frame("U", np.array([[20.0]]), ["shop"])], ["shop"])
    assert columns.categories == {0: ["10", "20", "75"]}
    assert_array_equal(columns.values[:, 0], [2, 0, np.nan, 1, 1])


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_dates_are_no_category_and_no_feature(zone):
    days = pd.to_datetime(["2020-01-01", None, "2020-01-02"] * 4).tz_localize(zone)
    found = read_columns([from_frame("X", pd.DataFrame({"day": days}), ["day"])], ["day"])
    assert (found.dates, found.categories, np.isnan(found.values).all()) == ((0,), {}, True)


class Lazy:
    """As much of a polars LazyFrame as is used."""

    collect_schema = None

    def __init__(self, frame):
        self.frame = frame

    def collect(self):
        return self.frame


class Tensor:
    """As much of a torch tensor of bfloat16 as is used."""

    bfloat16 = None

    def __init__(self, values, size=2):
        self.values, self.size = values, size
        self.cpu = self.to_dense = self.detach
        self.is_floating_point, self.element_size = lambda: True, lambda: size

    def detach(self):
        return self

    def float(self):
        return Tensor(self.values, 4)

    def numpy(self):
        if self.size == 2:
            raise TypeError("Got unsupported ScalarType BFloat16")
        return self.values


@pytest.mark.parametrize(
    "wrap", [lambda x: Lazy(pd.DataFrame(x)), Tensor, lambda x: [*map(Tensor, x)]]
)
def test_lazy_frames_and_narrow_tensors_are_read(wrap):
    x = np.array([[0.5, 1], [2, 3], [4, 5.5]])
    data = osls.make_data(wrap(x), [0, 1, 1], wrap(x), batch=wrap(np.array([[7], [7], [2]])))
    assert_array_equal(data.x_test, x)
    assert_array_equal(data.batch, [0, 0, 1])
