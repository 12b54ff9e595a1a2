"""Samples that are named by dates are watched in the order of those."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from osls_jax._applied.tables.dates import in_time

WEEKS = pd.date_range("2024-12-09", periods=8, freq="7D")
MONTHS = pd.date_range("2024-10-01", periods=8, freq="MS")
SPELLINGS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%y", "%m/%d/%Y", "%m/%d/%y", "%y-%m-%d"),
    *("%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%A, %dth of %B %Y", "%Y-%m-%dT%H:%M:%SZ", "%G-W%V"),
    *("%Y年%m月%d日", "week of %Y-%m-%d", "export_%Y%m%d.csv", "%m/%d/%Y %I:%M %p", "%y%m%d"),
]
NAMES = [
    *([*WEEKS.strftime(each)] for each in SPELLINGS),
    *([*MONTHS.strftime(each)] for each in ("%Y-%m", "%b %Y", "%m/%Y", "%b-%y", "%Y%m")),
    *([*each] for each in (WEEKS, WEEKS.date, WEEKS.to_numpy(), WEEKS.to_period("W"))),
    [*pd.period_range("2023Q3", periods=8, freq="Q")],
    [*pd.date_range("2025-01-06 09:30", periods=8, freq="h").strftime("%d %b %Y %I:%M %p")],
    [*range(2007, 2015)],
    [*range(45_660, 45_716, 7)],
]


@pytest.mark.parametrize("names", NAMES, ids=lambda names: str(names[0]))
@given(st.permutations(range(8)))
def test_dates_are_put_in_order_however_they_are_written(names, order):
    assert in_time([names[i] for i in order]) == names


@pytest.mark.parametrize(
    "names",
    [
        [*WEEKS.strftime("%d %b")],
        [*MONTHS.strftime("%B")],
        ["week 51", "week 52", "week 1", "week 2"],
    ],
)
def test_dates_with_no_year_may_run_either_way(names):
    assert in_time(names) == in_time(names[::-1]) == names


@pytest.mark.parametrize(
    "names", [["s3", "s1", "s2"], [7, 3, 5], ["P2003", "P2001"], ["baseline", *NAMES[0]], ["b"]]
)
def test_other_names_keep_their_order(names):
    assert in_time(names) == names


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["03/02/2025", "02/03/2025", "01/04/2025"], "the day or the month first"),
        ([*NAMES[0][::-1], "baseline"], "'baseline' cannot be placed"),
        (["March", "January", "May", "April", "June"], "no year"),
    ],
)
def test_an_order_that_cannot_be_known_is_refused(names, message):
    with pytest.raises(ValueError, match=message):
        in_time(names)


def test_a_day_and_a_month_that_give_one_order_either_way_are_taken():
    names = ["01/02/2025", "01/03/2025", "01/04/2025"]
    assert in_time(np.array(names[::-1])) == names
