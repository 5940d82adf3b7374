import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xda


def times(columns, **options):
    columns = columns if isinstance(columns, dict) else {"time": columns}
    values = xda.observations(pd.DataFrame(columns).assign(value=1), error=1, **options).time.values
    return values.astype("M8[m]").astype(str).tolist() if values.dtype.kind == "M" else list(values)


SPELLINGS = [
    *("2020-01-13T18:00:00Z", "2020-01-13 18:00", "2020/1/13 18:00", "2020-01-13_18:00:00"),
    *("2020-01-13T19:00+01:00", "2020-01-13 13:00 -0500", "2020-01-13 18:00 UTC"),
    *("2020-01-13 19:00 CET", "2020-01-13 23:30 UTC+5:30", "2020-01-14 03:00 JST"),
    *(
        "13/01/2020 18:00",
        "13.01.2020, 18:00:00",
        "13 Jan 2020 6 PM",
        "January 13th, 2020 6:00 p.m.",
    ),
    *("13-JAN-2020 18Z", "13. Januar 2020 18:00", "Mon, 13 Jan 2020 18:00:00 GMT"),
    *("Mon Jan 13 18:00:00 2020", "18Z13JAN2020", "2020年1月13日 18:00"),
    *("2020011318", "202001131800", "20200113180000", "20200113T1800Z", "20200113 18"),
]


@pytest.mark.parametrize("text", [*SPELLINGS, "1/13/2020 6:00 PM"])
def test_spellings(text):
    assert times([text]) == ["2020-01-13T18:00"]


def test_spellings_may_be_mixed():
    assert set(times(SPELLINGS)) == {"2020-01-13T18:00"}


def test_noon_and_midnight():
    assert times(["1 Feb 2020 12:30 am", "1 Feb 2020 12:30 pm", "2020-02-01 24:00"]) == [
        "2020-02-01T00:30",
        "2020-02-01T12:30",
        "2020-02-02T00:00",
    ]


def test_one_row_settles_day_and_month():
    assert times(["01/02/2020", "13/02/2020"])[0] == "2020-02-01T00:00"
    assert times(["01/02/2020", "02/13/2020"])[0] == "2020-01-02T00:00"
    assert times(["02/02/2020"]) == ["2020-02-02T00:00"]


@pytest.mark.parametrize(
    ("values", "date_format", "expected"),
    [
        (["01/02/2020"], "%d/%m/%Y", ["2020-02-01T00:00"]),
        (["01/02/2020 06:00"], "%m/%d/%Y", ["2020-01-02T06:00"]),
        (["01/02/20", "30/02/20"], "%d/%m/%y", ["2020-02-01T00:00", "NaT"]),
        (["01.02.2020", "2020-03-04"], "dd.mm.yyyy", ["2020-02-01T00:00", "2020-03-04T00:00"]),
        ([1122020], "%d%m%Y", ["2020-12-01T00:00"]),
        (["2020-032"], "%Y-%j", ["2020-02-01T00:00"]),
    ],
)
def test_date_format(values, date_format, expected):
    assert times(values, date_format=date_format) == expected


def test_impossible_and_missing_dates():
    values = [
        "2001-02-30",
        "31/04/2001",
        "2001-13-01",
        "2001-01-01 25:00",
        "NA",
        None,
        "2001-01-01",
    ]
    assert times(values) == ["NaT"] * 6 + ["2001-01-01T00:00"]
    assert times(["2001-02-30"]) == ["NaT"]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (["01/02/2020", "2020-01-13"], {}, "'01/02/2020'.*date_format="),
        (["13/01/2020", "01/13/2020"], {}, "day first in '13/01/2020'"),
        (["13/01/2020"], {"date_format": "%m/%d/%Y"}, "does not have the month first"),
        (["13/01/20"], {}, "'13/01/20'.*date_format="),
        (["2020-01-13 06:00 CST"], {}, "zone"),
        (["2020-01-13", "now"], {}, "'now'"),
        (["2020-01-13", "1234"], {}, "'1234'"),
        (["2020-01-13"], {"date_format": "%Q"}, "no format"),
        (["06:00"], {}, "times without dates"),
        ({"date": [43843.25]}, {}, "serial numbers"),
        ({"time (local)": ["2020-01-13 06:00"]}, {}, "no definite zone"),
        ({"yy": [20], "mm": [1], "dd": [13]}, {}, "without a century"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(xda.ObservationError, match=message):
        times(columns, **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": ["13/01/2020"], "Time": ["6:30 am"]},
        {"date": [20200113], "time": ["0630"]},
        {"date": [datetime.date(2020, 1, 13)], "time": [datetime.time(6, 30)]},
        {"date": pd.to_datetime(["2020-01-13"]), "time": pd.to_timedelta(["390min"])},
        {"date": ["2020-01-13"], "hour": [6], "minute": [30]},
        {"date": ["2020-01-13"], "time (CET)": ["07:30"]},
        {"Year": [2020], "Month": [1], "Day": [13], "Hour": [6.5]},
        {"year": [2020], "month": ["Jan"], "day": [13], "time": ["06:30"]},
        {"time (UTC-5)": ["2020-01-13 01:30"]},
        {"time (CET)": ["2020-01-13T06:30Z"]},
        {"time [Europe/Paris]": ["2020-01-13 07:30"]},
        {"time (hours since 2020-01-13)": [6.5]},
        {"time": [pd.Timestamp("2020-01-13 07:30", tz="CET")]},
    ],
    ids=lambda columns: ", ".join(columns),
)
def test_ways_to_lay_out_a_time(columns):
    assert times(columns) == ["2020-01-13T06:30"]


def test_the_header_or_units_may_say_how_to_read():
    assert times({"date (dd/mm/yyyy)": ["01/02/2020"]}) == ["2020-02-01T00:00"]
    serial = times({"date": [43843.25]}, units={"date": "days since 1899-12-30"})
    assert serial == ["2020-01-13T06:00"]


def test_model_times_stay_numbers():
    assert times([0, 20200113]) == [0, 20200113]
    assert times(["0.5", "1200"]) == [0.5, 1200]
    assert times({"date": ["2020-01-13"], "time": [0.5]}) == [0.5]


@given(
    st.lists(
        st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2199, 1, 1)), max_size=5
    ),
    st.sampled_from(["%d/%m/%Y %H:%M", "%m-%d-%Y %I:%M %p", "%d %B %Y %H:%M:%S", "%Y%m%d%H%M"]),
)
def test_round_trip(dates, form):
    dates = [*dates, datetime.datetime(2020, 1, 13)]
    written = [date.strftime(form) for date in dates]
    assert times(written) == [date.isoformat(timespec="minutes") for date in dates]
