"""Series in the shapes that operators publish. All values are invented."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from dopd_torch import InputError
from dopd_torch.readers import read_series

LOADS = [4000, 4100, 4250, 4200]


def read(text, **options):
    Path("series.csv").write_text(text, encoding="utf-8")
    return read_series("series.csv", **options)


def table(header, row):
    """Four hours from midnight. `row` may use h, e for h + 1, u for h + 5, mw and k for mw/1000."""
    rows = [row.format(h=h, e=h + 1, u=h + 5, mw=mw, k=mw / 1000) for h, mw in enumerate(LOADS)]
    return "\n".join([header, *rows]) + "\n"


def said(series, words):
    return any(words in note for note in series.notes)


@pytest.mark.parametrize(
    ("header", "row", "offset"),
    [
        (",load", "2024-03-14T{h:02}:00,{mw}", ""),
        ("Load report\nDate range,March\n\ntime,load", "2024-03-14 {h}:00,{mw}", ""),
        ("time,load\n,GW", "2024-03-14 {h}:00,{k:.2f}", ""),
        ("time,load", "2024-03-14 {h}:00,{mw}000 kW", ""),
        ("time,load_kw", "202403140{h}00,{mw}000", ""),
        ("Interval,GMTIntervalEnd,Actual", "2024-03-14 {e}:00,2024-03-14 {e}:00 PM,{mw}", "-12:00"),
        ("UTC time,Time zone,MW", "2024-03-14 {u}:00,CDT,{mw}", "-05:00"),
        ("Year,Month,Day,Period,1", "2024,3,14,{e},{mw}", ""),
        ("Year,Month,Day,Hour,Minute,MW", "2024,3,14,{h},0,{mw}", ""),
        ("Date,Hr_End,Demand", "14-Mar-24,{e:02},{mw}", ""),
        ("\\\\Hourly report,,\nDate,Hour,Ontario Demand", "2024-03-14,{e},{mw}", ""),
        ("OperDay,HourEnding,TOTAL,DSTFlag", "03/14/2024,{e:02}:00,{mw},N", ""),
        ("Hour Ending,ERCOT", '03/14/2024 {e:02}:00,"{mw:,}"', ""),
        ("REGION,SETTLEMENTDATE,TOTALDEMAND,PERIODTYPE", "X1,2024/03/14 0{e}:00:00,{mw},TRADE", ""),
        (",Hours,NO1", "14-03-2024,{h:02}\xa0-\xa0{e:02},{mw}", ""),
        ("Datum;Uhrzeit;Gesamt[MWh]", "14.03.2024;{h}:00;{k:.3f}", ""),
        ("Start date;End date;Load [MWh]", "Mar 14, 2024 0{h}:00;Mar 14, 2024 {e}:00 AM;{mw}", ""),
        (
            "Nature\tDate\tHeures\tConsommation\tPrévision J-1",
            "x y\t2024-03-14\t0{h}:00\t{mw}\t1\t",
            "",
        ),
        (
            "Date;Heure;Date et Heure;Consommation (MW)",
            "2024-03-14;0{h}:00;2024-03-14T0{h}:00:00+01:00;{mw}",
            "+01:00",
        ),
        (
            "MTU (UTC),Area,Actual Load (MW)",
            "14/03/2024 0{h}:00 - 14/03/2024 0{e}:00,X,{mw}",
            "+00:00",
        ),
        (
            "Region Code,Timestamp (Hour Ending),Demand (MWh)",
            "X,3/14/2024 {e} a.m. EDT,{mw}",
            "-04:00",
        ),
        ("period,respondent,type,value,value-units", "2024-03-14T0{h},X,D,{mw},megawatthours", ""),
        (
            "datetime_beginning_utc,datetime_beginning_cpt,mw",
            "3/14/2024 {u}:00,3/14/2024 {h}:00,{mw}",
            "-05:00",
        ),
        (
            "Data Date,Hour Number,Local Time at End of Hour,UTC Time at End of Hour,"
            "Demand Forecast (MW),Demand (MW)",
            '03/14/2024,{e},03/14/2024 {e}:00:00 AM,03/14/2024 {e}:00:00 PM,1,"{mw:,}"',
            "-12:00",
        ),
        (
            "INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,LOAD_TYPE,OPR_DT,OPR_HR,OPR_INTERVAL,POS,MW,GROUP",
            "2024-03-14T0{h}:00:00-00:00,2024-03-14T0{e}:00:00-00:00,0,2024-03-13,17,0,3.8,{mw},1",
            "+00:00",
        ),
    ],
)
def test_each_shape_gives_the_same_four_hours(header, row, offset):
    series = read(table(header, row))
    assert series.values.tolist() == [[pytest.approx(mw)] for mw in LOADS]
    assert series.step_seconds == 3600
    assert series.label(0) == f"2024-03-14T00:00:00{offset}"
    assert not series.filled.any()


def hours(zone, start, count=72, minutes=60):
    first = datetime.fromisoformat(start).replace(tzinfo=ZoneInfo(zone)).astimezone(UTC)
    return [
        (first + timedelta(minutes=minutes * k)).astimezone(ZoneInfo(zone)) for k in range(count)
    ]


@pytest.mark.parametrize("start", ["2024-03-09", "2024-11-02"])
@pytest.mark.parametrize(
    "style", ["bare", "backwards", "zone given", "heading", "offsets", "ending"]
)
def test_clock_changes_lose_and_move_no_hour(start, style):
    moments = hours("America/New_York", start)
    write = {
        "offsets": datetime.isoformat,
        "ending": lambda moment: f"{moment:%m/%d/%Y} {moment.hour + 1:02}:00",
    }.get(style, lambda moment: f"{moment:%Y-%m-%d %H:%M}")
    rows = [f"{write(moment)},{k}" for k, moment in enumerate(moments)]
    heading = {"heading": "time_ept", "ending": "Hour Ending"}.get(style, "time")
    series = read(
        "\n".join([f"{heading},load", *rows[:: -1 if style == "backwards" else 1]]),
        zone="America/New_York" if style == "zone given" else None,
    )
    assert series.values[:, 0].tolist() == list(range(72))
    assert (np.diff(series.time) == np.timedelta64(1, "h")).all()
    width = 25 if series.zone else 19
    assert [series.label(k) for k in range(72)] == [m.isoformat()[:width] for m in moments]
    assert series.clock.tolist() == [moment.replace(tzinfo=None) for moment in moments]
    assert series.notes


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
def test_days_of_46_and_50_settlement_periods(start):
    moments = hours("Europe/London", start, 140, minutes=30)
    days = [moment.date() for moment in moments]
    rows = [f"{day:%d-%b-%Y},{k - days.index(day) + 1},{k}" for k, day in enumerate(days)]
    series = read("\n".join(["SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND", *rows]))
    assert series.values[:, 0].tolist() == list(range(140))
    assert series.clock.tolist() == [moment.replace(tzinfo=None) for moment in moments]


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
def test_energy_between_a_start_and_an_end_across_a_clock_change(start):
    moments = hours("Europe/Berlin", start, 201, minutes=15)
    rows = [f"{a:%d.%m.%Y;%H:%M};{moments[k + 1]:%H:%M};{k}" for k, a in enumerate(moments[:-1])]
    series = read("\n".join(["Datum;Anfang;Ende;Last [MWh]", *rows]))
    assert series.values[:, 0].tolist() == list(range(0, 800, 4))


def test_unmarked_ends_of_hours_are_not_moved_but_noted():
    series = read("Datetime,MW\n" + "".join(f"2024-03-10 {h}:00,{h}\n" for h in (1, 2, 4, 5)))
    assert series.values[:, 0].tolist() == [moment.hour for moment in series.clock.tolist()]
    assert said(series, "Hour Ending")


def test_a_missing_hour_on_another_day_is_a_gap():
    moments = hours("UTC", "2024-06-01", 6)
    series = read("time,x\n" + "".join(f"{m:%F %R},{m.hour}\n" for m in moments if m.hour != 2))
    assert series.values[:, 0].tolist() == [0, 1, 1, 3, 4, 5]
    assert series.filled[:, 0].tolist() == [False, False, True, False, False, False]
    assert said(series, "Filled 1 missing step")


def test_gaps_are_filled_from_earlier_data_alone():
    moments = hours("UTC", "2024-06-01", 96)
    rows = [f"{m:%F %R},{'n/e' if 30 <= k < 90 else k}\n" for k, m in enumerate(moments)]
    expected = list(range(96))
    for k in range(30, 90):
        expected[k] = 29 if k < 33 else expected[k - 24]
    series = read("time,x\n" + "".join(rows))
    assert series.values[:, 0].tolist() == expected
    assert np.flatnonzero(series.filled).tolist() == list(range(30, 90))


def test_repeats_and_rows_between_steps_are_reported():
    extra = "2024-03-14 0:00,4000\n2024-03-14 1:00,7\n2024-03-14 4:00,1\n2024-03-14 4:07:31,9\n"
    series = read(table("time,x", "2024-03-14 {h}:00,{mw}") + extra)
    assert series.values[:, 0].tolist() == [4000, 7, 4250, 4200, 1]
    assert all(said(series, words) for words in ["repeats", "another value", "between", "Sorted"])


def test_a_tariff_with_periods_of_several_lengths_in_json():
    periods = [("04:30", "06:00", 30.5), ("00:30", "04:30", -2), ("00:00", "00:30", 30.5)]
    results = [
        {"value_inc_vat": price, "valid_from": f"2024-03-14T{a}Z", "valid_to": f"2024-03-14T{b}Z"}
        for a, b, price in periods
    ]
    series = read(json.dumps({"count": 3, "results": results}))
    assert series.values[:, 0].tolist() == [30.5, *[-2] * 8, *[30.5] * 3]
    assert not series.filled.any()


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("Day-ahead Price [EUR/MWh]", "EUR/MWh"),
        ("LBMP ($/MWHr)", "$/MWHr"),
        ("Carbon Intensity gCO₂eq/kWh (direct)", "gCO₂eq/kWh"),
        ("price_eur_mwh", ""),
        ("eur_per_kwh", "eur_per_kwh"),
    ],
)
def test_prices_are_not_converted(heading, unit):
    series = read(f"time,{heading}\n2024-03-14 00:00,-5.5\n2024-03-14 00:15,7\n")
    assert (series.values[:, 0].tolist(), series.units) == ([-5.5, 7], [unit])


def long_table(header, loads):
    rows = [f"2024-03-14 0{h}:00,{name},{mw * (h + 1)}" for h in range(3) for name, mw in loads]
    return "\n".join([header, *rows])


def test_only_zones_of_load_add_up():
    zones = [("A", 1), ("B", 2)]
    assert read(long_table("time,zone,mw", zones)).additive
    assert read(long_table("time,area,load", [(1, 1), (2, 2)])).names == ["1", "2"]
    assert not read(long_table("time,zone,price", zones)).additive
    assert not read(long_table("time,type,mw", zones)).additive
    assert not read(long_table("time,zone,mw", [*zones, ("System", 9)])).additive
    assert not read(long_table("time,zone,mw", zones).replace("A", "Aa", 1)).additive
    assert not read(table("time,a_mw,b_mw", "2024-03-14 {h}:00,{mw},1")).additive


def test_a_total_is_not_counted_twice():
    long = read(long_table("time,load_area,mw", [("A", 1), ("B", 2), ("RTO", 3)]))
    wide = read(table("time,A,B,ERCOT", "2024-03-14 {h}:00,{h},1,{e}"))
    assert (long.names, long.additive) == (wide.names, wide.additive) == (["A", "B"], True)


def test_columns_are_chosen_forgivingly():
    text = table("time,Load Forecast (MW),Load (MW),Price,HR", "2024-03-14 {h}:00,1,{mw},2,1500")
    assert read(text).names == ["Load (MW)", "Price", "HR"]
    assert read(text, column="load").names == ["Load (MW)"]
    assert read(text, column=["PRICE", "forecast"]).values[0].tolist() == [2, 1]
    assert read(long_table("time,zone,mw", [("A", 1), ("B", 2)]), column="b").values[2] == 6
    with pytest.raises(InputError, match=r"named 'wind'; choose among .*'Price'"):
        read(text, column="wind")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("time;load", "2024-03-14 {h}:00;{k:.3f}"), {}, "'4.000' can be read in two ways"),
        (table("time,load", "{h}:00,{mw}"), {}, "no column holds dates"),
        (table("time,load", "2024-03-14 {h}:00,x"), {}, "no column holds values"),
        (table("time,load", "2024-03-14 08:00,{mw}"), {}, "only one time"),
        (table("time,load", "2023-02-{u}0 08:00,{mw}"), {}, "no valid date"),
        (table("time,x", "2024-03-14 {h}:00,1\n2024-03-14 {h}:00,2"), {}, "another value"),
        (table("time,x", "2024-03-10 {h}:00,1"), {"zone": "America/Chicago"}, "clock skips"),
        (table("time,x", "2024-03-10 {h}:00,1"), {"zone": "Mars"}, "not a time zone"),
        (table("time,x", "2024-03-14 0:00:0{h},1") + "2124-03-14 0:00,1", {}, "stray date"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_the_dialects(shared_data):
    paths = sorted((shared_data / "dialects").glob("series_*"))
    assert paths
    for series in map(read_series, paths):
        assert series.additive or len(series.names) == 1
        assert series.values.sum(axis=1).reshape(4, -1).mean(axis=1).tolist() == LOADS
        assert len(series.time) * series.step_seconds == 4 * 3600


def test_real_series(shared_data):
    path = shared_data / "rts" / "DAY_AHEAD_regional_Load.csv.gz"
    load = read_series(path)
    assert (load.names, load.label(-1)) == (["1", "2", "3"], "2020-12-31T23:00:00")
    assert np.array_equal(load.values, np.loadtxt(path, delimiter=",", skiprows=1)[:, 4:])
    carbon = read_series(shared_data / "charging" / "SGIP_CAISO_SCE_2019-05.csv.gz")
    assert (carbon.names, carbon.step_seconds, carbon.zone) == (["moer"], 300, UTC)
