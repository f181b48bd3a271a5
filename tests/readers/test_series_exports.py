"""Long tables, clock changes and the choice of column in series. All values are invented."""

import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_series import hours, read, said, table

from dopd_torch import InputError
from dopd_torch.readers import read_series

HOUR = timedelta(hours=1)
PRICES = {("OAK", "LMP"): 40, ("OAK", "MCC"): 1, ("ELM", "LMP"): 50, ("ELM", "MCC"): 2}


def in_blocks(blocks, counter="{}"):
    """CAISO's layout: each day's rows of one node and type are a block with its own number."""
    rows = [
        f"2024-03-14T{h:02}:00Z,{counter.format(4 * block + k)},{kind},{node},{price + h}"
        for block in range(blocks)
        for k, ((node, kind), price) in enumerate(PRICES.items())
        for h in range(3 * block, 3 * block + 3)
    ]
    return "\n".join(["time,GROUP,LMP_TYPE,NODE,MW", *rows])


@pytest.mark.parametrize("counter", ["{}", "file_{}"])
@pytest.mark.parametrize("blocks", [2, 5])
def test_a_counter_of_blocks_is_no_key(blocks, counter):
    series = read(in_blocks(blocks, counter))
    assert series.names == ["LMP OAK", "MCC OAK", "LMP ELM", "MCC ELM"]
    assert series.values.tolist() == [[p + h for p in PRICES.values()] for h in range(3 * blocks)]
    assert series.units == ["per MWh"] * 4
    assert not series.filled.any()


def test_names_go_before_a_counter_that_does_as_well():
    assert read(in_blocks(1), column="oak", holds="price").names == ["LMP OAK"]


def test_a_key_that_few_rows_need_still_counts():
    rows = [f"2024-03-14 0{h}:00,HUB,n{k},LMP,{k}" for h in range(4) for k in range(10)]
    rows += [f"2024-03-14 0{h}:00,BUS,n0,MCC,77" for h in range(4)]
    series = read("\n".join(["time,class,node,type,price", *rows]))
    assert series.values[0].tolist() == [*range(10), 77]


def test_a_column_that_is_mostly_filled_is_named():
    rows = [f"2024-03-14 0{h}:00,{h},{'' if h > 1 else 5}" for h in range(8)]
    series = read("\n".join(["time,a,b", *rows]))
    assert said(series, "Do not rely on 'b': up to 75%")
    assert not said(read("\n".join(["time,a,b", *rows]), column="a"), "rely")


@pytest.mark.parametrize(
    ("headings", "holds", "chosen"),
    [
        ("TOTALDEMAND,RRP", "load", ["TOTALDEMAND"]),
        ("TOTALDEMAND,RRP", "price", ["RRP"]),
        ("temperature,Load (MW),Net Load,wind_mw", "load", ["Load (MW)"]),
        ("1,2,Price", "load", ["1", "2"]),
        ("North Load,South Load", "load", ["North Load", "South Load"]),
        ("system_energy_price_da,total_lmp_da,congestion_price_da", "price", ["total_lmp_da"]),
        ("LBMP ($/MWHr),Marginal Cost Losses ($/MWHr)", "price", ["LBMP ($/MWHr)"]),
        ("Energy,Congestion,Loss,LMP", "price", ["LMP"]),
        ("energy_price,grid_price,co2", "price", ["energy_price", "grid_price"]),
        ("total_lmp_da,total_lmp_rt", "price", ["total_lmp_da", "total_lmp_rt"]),
    ],
)
def test_headings_settle_what_they_can(headings, holds, chosen):
    cells = ",".join(f"{3**k}{{h}}" for k in range(headings.count(",") + 1))
    text = table(f"time,{headings}", "2024-03-14 {h}:00," + cells)
    assert read(text, holds=holds).names == chosen
    assert read(text).names == headings.split(",")


def test_a_places_name_settles_nothing():
    rows = [f"2024-03-14 0{h}:00,{node},{h}" for h in range(3) for node in ("TOTAL OIL", "ELM")]
    assert len(read("\n".join(["time,node,price", *rows]), holds="price").names) == 2


def test_a_total_of_loads_needs_no_telling_name():
    series = read(table("time,HILLS,PLAINS,GRID", "2024-03-14 {h}:00,{h},1,{e}"), holds="load")
    assert (series.names, series.additive) == (["HILLS", "PLAINS"], True)


def by_the_old_clock(moment, _):
    return f"{moment:%m/%d/%Y},{moment.hour + 1:02}:00"


def by_the_new_clock(moment, _):
    return f"{(moment.astimezone(UTC) + HOUR).astimezone(moment.tzinfo):%m/%d/%Y,%H:%M}"


def counted_through(moment, midnight):
    return f"{moment:%m/%d/%Y},{(moment.astimezone(UTC) - midnight) // HOUR + 1:02}:00"


@pytest.mark.parametrize("zone", [None, "America/Chicago"])
@pytest.mark.parametrize(
    ("start", "name"),
    [
        *((day, by_the_old_clock) for day in ("2016-03-12", "2016-11-05")),
        *((day, by_the_new_clock) for day in ("2016-03-12", "2016-11-05")),
        ("2016-11-05", counted_through),
    ],
)
def test_ends_of_hours_across_a_clock_change(start, name, zone):
    moments = hours("America/Chicago", start, 60)
    rows = [f"{name(m, m.replace(hour=0, fold=0))},{k}" for k, m in enumerate(moments)]
    series = read("\n".join(["Date,Hour Ending,load", *rows]), zone=zone)
    assert series.values[:, 0].tolist() == list(range(60))
    assert series.clock.tolist() == [moment.replace(tzinfo=None) for moment in moments]


def test_a_flag_marks_the_repeated_hour_wherever_its_row_is():
    rows = ["01:00,1,N", "02:00,3,Y", "02:00,2,N", "03:00,4,N"]
    series = read("OperDay,HourEnding,TOTAL,DSTFlag\n" + "\n".join(f"11/03/2024,{r}" for r in rows))
    assert series.values[:, 0].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("start", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("MTU", "{a:%d.%m.%Y %R} - {b:%d.%m.%Y %R} (CET/CEST)"),
        ("MTU (CET/CEST)", "{a:%d.%m.%Y %R} - {b:%d.%m.%Y %R} (CET/CEST)"),
        ("MTU", "{a:%d.%m.%Y %R} ({a:%Z}) - {b:%d.%m.%Y %R} ({b:%Z})"),
        ("MTU", "{u:%d.%m.%Y %R} - {v:%R} (UTC)"),
        ("time", "{a:%F %R} Europe/Paris"),
        ("time", "{a:%FT%R}[Europe/Paris]"),
        ("time", "{a:%F %R} (Central European Time)"),
        ("time", "{u:%F %R} (UTC+0)"),
        ("date,time", "{a:%F,%R} CET/CEST"),
    ],
)
def test_a_zone_in_the_cell(heading, cell, start):
    moments = hours("Europe/Paris", start, 9)
    utc = [moment.astimezone(UTC) for moment in moments]
    cells = [cell.format(a=moments[k], b=moments[k + 1], u=utc[k], v=utc[k + 1]) for k in range(8)]
    series = read("\n".join([f"{heading},MW", *(f"{c},{k}" for k, c in enumerate(cells))]))
    assert series.time.tolist() == [moment.replace(tzinfo=None) for moment in utc[:8]]
    assert series.values[:, 0].tolist() == list(range(8))
    assert series.zone is not None


def test_series_in_pages_and_under_names():
    def points(first, value):
        mix = [{"fuel": fuel, "perc": 1} for fuel in "abc"]
        return [{"time": f"2024-03-14 0{h}:00", "mw": value, "mix": mix} for h in range(first, 4)]

    pages = [{"page": 1, "data": points(0, 5)[:1]}, {"page": 2, "data": points(1, 6)}]
    assert read(json.dumps(pages), column="mw").values[:, 0].tolist() == [5, 6, 6, 6]
    named = {"NO1": points(0, 5), "NO2": points(0, 6)}
    listed = [{"zone": zone, "data": data} for zone, data in named.items()]
    for zones in (named, listed):
        assert read(json.dumps(zones), column="mw").values.tolist() == [[5, 6]] * 4


def refusal(text, **options):
    with pytest.raises(InputError) as refused:
        read(text, **options)
    return str(refused.value)


def test_every_name_that_a_refusal_offers_can_be_chosen():
    names = re.findall(r"'(.*?)'", refusal(in_blocks(2), column="wind").split("among")[1])
    assert [read(in_blocks(2), column=name).values[0, 0] for name in names] == [*PRICES.values()]


DAY = "2024-03-14 "


@pytest.mark.parametrize(
    ("text", "options", "advice", "change"),
    [
        (f"time;x\n{DAY}0:00;1.000\n{DAY}1:00;2", {}, "write 1000", ("1.000", "1000")),
        (f"time,x\n{DAY}0:00,1000\n{DAY}25:00,2", {}, "write it as", ("25:00", "01:00")),
        (f"time,x\n{DAY}0:00,1000 MW\n{DAY}1:00,2 kW", {}, "one unit", ("kW", "MW")),
        (f"time,x,x\n{DAY}0:00,1000,0\n{DAY}1:00,2,0", {"column": "x"}, "rename", (",x\n", ",y\n")),
        (f"time,x\n{DAY}0:00,1000\n{DAY}1:00Z,2", {}, "problem.zone=", {"zone": "UTC"}),
        (
            f"time,a x,b x\n{DAY}0:00,1000,0\n{DAY}1:00,2,0",
            {"column": "x"},
            "whole heading",
            {"column": "a x"},
        ),
        (
            "time,x\n2024-03-10 1:00,1000\n2024-03-10 2:00,2",
            {"zone": "America/New_York"},
            "Etc/GMT+5",
            {"zone": "Etc/GMT+5"},
        ),
    ],
)
def test_advice_works(text, options, advice, change):
    assert advice in refusal(text, **options)
    series = (
        read(text, **change) if isinstance(change, dict) else read(text.replace(*change), **options)
    )
    assert series.values[:, 0].tolist() == [1000, 2]


def test_the_advice_to_head_times_as_ends_works():
    rows = "".join(f"2024-03-10 {hour}:00,{hour}\n" for hour in (1, 2, 4))
    assert said(read("time,x\n" + rows), "head them Hour Ending")
    assert [start.hour for start in read("Hour Ending,x\n" + rows).clock.tolist()] == [0, 1, 3]


def test_advice_for_repeated_times_works():
    rows = [f"{DAY}{h}:00,{value}" for h in range(2) for value in (1, 2)]
    assert "add a column such as zone" in refusal("\n".join(["time,x", *rows]))
    zoned = [f"{row},{zone}" for row, zone in zip(rows, "abab", strict=True)]
    assert read("\n".join(["time,x,zone", *zoned])).values.tolist() == [[1, 2]] * 2


@given(
    zone=st.sampled_from(["UTC", "Europe/Berlin", "America/Denver", "Australia/Sydney"]),
    day=st.sampled_from(["2023-03-25", "2023-10-28", "2023-03-11", "2023-11-04", "2023-04-01"]),
    minutes=st.sampled_from([15, 30, 60]),
    style=st.sampled_from(["%F %T", "%FT%T%z", "%d.%m.%Y %R", "%d %b %Y %I:%M %p"]),
    delimiter=st.sampled_from(";\t"),
    nodes=st.integers(1, 3),
    backwards=st.booleans(),
    seed=st.integers(0, 99),
)
def test_what_is_written_is_read_back(zone, day, minutes, style, delimiter, nodes, backwards, seed):
    moments = hours(zone, f"{day} 22:00", 8 * 60 // minutes, minutes)
    values = np.random.default_rng(seed).normal(0, 900, (len(moments), nodes)).round(2)
    rows = [
        delimiter.join([f"{moment:{style}}", f"n{node}", f"{value:.2f}".replace(".", ",")])
        for moment, row in zip(moments, values, strict=True)
        for node, value in enumerate(row)
    ]
    header = delimiter.join(["time", "node", "price"])
    series = read("\n".join([header, *rows[:: -1 if backwards else 1]]), zone=zone)
    assert series.values[:, np.argsort(series.names)].tolist() == values.tolist()
    assert [series.label(k) for k in range(len(moments))] == [m.isoformat() for m in moments]


def test_the_reported_series(shared_data):
    folder = Path(shared_data, "reported")
    prices = read_series(folder / "prices_block_counter.csv")
    assert prices.values.mean(axis=0) == pytest.approx([41, 0.5, 44, 0.8])
    load = read_series(folder / "load_hour_end_spring.csv", "HILLS")
    assert (len(load.time), load.values.mean()) == (12, 538.5)
    solar = read_series(folder / "series_zone_in_cell.csv")
    assert (solar.time[0], solar.zone) == (datetime(2031, 7, 14, 2), ZoneInfo("Europe/Brussels"))


@pytest.mark.parametrize(
    ("heading", "offset"),
    [
        ("time (Etc/GMT+5)", "-05:00"),
        ("time (UTC\u221205:00)", "-05:00"),
        ("time (UTC\u201305:00)", "-05:00"),
        ("time (UTC+9.5)", "+09:30"),
        ("Date/Time (Asia/Tokyo)", "+09:00"),
        ("Time (Australian Eastern Standard Time)", ""),
    ],
)
def test_a_heading_is_not_taken_for_another_zone(heading, offset):
    series = read(table(f"{heading},load", "2024-03-14 {h}:00,{mw}"))
    assert series.label(0) == f"2024-03-14T00:00:00{offset}"
