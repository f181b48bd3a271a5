"""Meters, units, pages and swapped dates in operators' logs. All values are invented."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_sessions import HEADER, read, said

from dopd_torch import InputError
from dopd_torch.readers import read_sessions

START = datetime(2024, 3, 14, 8)


def log(headings, *cells, minutes=180):
    """A session a day on one charger."""
    stays = np.broadcast_to(minutes, len(cells)).tolist()
    days = [START + timedelta(days=k) for k in range(len(cells))]
    rows = [
        f"a;{day};{day + timedelta(minutes=stay)};{cell}"
        for day, stay, cell in zip(days, stays, cells, strict=True)
    ]
    return "\n".join([f"charger;arrival;departure;{headings}", *rows])


@pytest.mark.parametrize(
    "headings",
    [
        "Anfangszählerstand (kWh);Endzählerstand (kWh)",
        "Zählerstand Start (kWh);Zählerstand Ende (kWh)",
        "Début de compteur (kWh);Fin de compteur (kWh)",
        "Start kWh;End kWh",
        "Initial Reading;Final Reading",
        "meterStart;meterStop",
        "Mätare före (kWh);Mätare efter (kWh)",
    ],
)
@pytest.mark.parametrize("first", [20, 1100])
def test_meter_readings_give_their_difference(headings, first):
    cells = f"{first};{first + 12.5};0,3", f"{first + 12.5};{first + 20.1};0,3"
    assert read(log(f"{headings};Preis/kWh", *cells)).energy.tolist() == [12.5, 7.6]


def test_a_meter_of_whole_numbers_is_in_wh_unless_all_its_steps_are_small():
    assert read(log("meterStart;meterStop", "0;300", "300;340")).energy.tolist() == [0.3, 0.04]
    assert read(log("meterStart;meterStop", "900;912", "912;920")).energy.tolist() == [12, 8]


def test_a_stated_energy_goes_before_the_meter():
    text = log("Meter Start (kWh);Meter Stop (kWh);Energy (kWh)", "100;109;8", "109;115;5")
    assert read(text).energy.tolist() == [8, 5]


def test_two_energies_are_no_meter():
    assert read(log("Net kWh;Gross kWh", "8;9", "5;6", "20;22")).energy.tolist() == [8, 5, 20]


def test_a_running_total_is_pointed_out():
    assert said(read(log("kWh", *range(100, 200, 10))), "meter_start and meter_stop")


@pytest.mark.parametrize(
    ("amounts", "minutes", "kwh"),
    [
        ([12, 28, 300, 18000], [2, 2, 30, 360], [0.012, 0.028, 0.3, 18]),
        ([1, 3, 2, 9, 4, 7000], [1, 3, 2, 9, 4, 120], [0.001, 0.003, 0.002, 0.009, 0.004, 7]),
        ([40, 90, 100, 18000, 9000], [20, 30, 30, 390, 390], [0.04, 0.09, 0.1, 18, 9]),
        ([150, 400], [5, 10], [0.15, 0.4]),
        ([24, 60, 99999], [20, 25, 600], [24, 60]),
        ([300, 420], [240, 300], [300, 420]),
    ],
)
def test_the_unit_is_the_one_that_the_stays_allow(amounts, minutes, kwh):
    assert read(log("energy", *amounts, minutes=minutes)).energy == pytest.approx(kwh)


def test_energy_that_the_stay_cannot_hold():
    sessions = read(log("kWh", 10, 10, 30, 300, minutes=[60, 60, 1, 1]))
    assert sessions.energy.tolist() == [10, 10, 30]
    assert said(sessions, "Skipped 1 row with more energy") and said(sessions, "than a car can")


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("userInputs/0/kWhRequested;userInputs/1/kWhRequested", ["20;25", "9;", ";"]),
        ("userInputs[10].kWhRequested;userInputs[9].kWhRequested", ["25;20", ";9", ";"]),
        ("userInputs", [[{"kWhRequested": 20}, {"kWhRequested": 25.0}], [{"kWhRequested": 9}], ""]),
    ],
)
def test_the_last_of_flattened_requests_counts(headings, cells):
    text = log(f"kWhDelivered;{headings}", *(f"7;{cell}" for cell in cells))
    assert read(text, energy="requested").energy.tolist() == [25, 9, 7]


def record(k):
    samples = [{"start": str(START), "kwh": 0.1}] * 9
    times = {"start": str(START + timedelta(hours=k)), "end": str(START + timedelta(hours=k + 2))}
    return {**times, "kwh": k + 1, "periods": samples}


PAGES = [[record(0)], [record(1), record(2)]]
WRAPPED = [{"from": str(START), "items": page, "links": [{"rel": "a"}] * 5} for page in PAGES]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(PAGES),
        json.dumps(WRAPPED),
        json.dumps({"pages": WRAPPED}),
        json.dumps(dict(enumerate(WRAPPED))),
        json.dumps({"open": PAGES[0], "closed": PAGES[1]}),
        "\n".join(map(json.dumps, WRAPPED)),
        "".join(json.dumps(page, indent=1) for page in WRAPPED),
        "\n".join(map(json.dumps, PAGES)),
    ],
    ids=range(8),
)
def test_all_pages_are_read_and_no_inner_list(text):
    assert read(text).energy.tolist() == [1, 2, 3]


def test_sessions_take_the_station_that_they_are_listed_under():
    stations = [{"stationId": 70 + k, "sessions": page} for k, page in enumerate(PAGES)]
    assert read(json.dumps(stations)).charger == ["70", "71", "71"]


@pytest.mark.parametrize("days", [5, 12, 40])
@pytest.mark.parametrize("order", [1, -1])
def test_long_stays_in_a_log_that_a_spreadsheet_swapped(days, order):
    def write(moment):
        return f"{moment:%Y-%d-%m %R}" if moment.day <= 12 else f"{moment:%F %R}"

    arrivals = [datetime(2018, 5, 20, 9) + timedelta(days=k) for k in range(70)][::order]
    ends = [a + timedelta(days=0 if k % 3 else days, hours=2) for k, a in enumerate(arrivals)]
    rows = [f"a,{write(a)},{write(end)},5\n" for a, end in zip(arrivals, ends, strict=True)]
    sessions = read(HEADER + "".join(rows))
    assert (sessions.arrival.tolist(), sessions.departure.tolist()) == (arrivals, ends)


def test_swapped_dates_that_a_spreadsheet_saved_as_numbers():
    sessions = read(HEADER + "a,30/05/2018 09:00,43165.5,5\n")  # 6 March, for 3 June
    assert sessions.departure.tolist() == [datetime(2018, 6, 3, 12)]


def test_a_long_stay_in_a_sound_log_is_kept():
    sessions = read(HEADER + "a,2018-01-25 08:00,2018-03-02 08:00,5\n")
    assert sessions.departure.tolist() == [datetime(2018, 3, 2, 8)]


@pytest.mark.parametrize(
    ("text", "options", "advice", "change"),
    [
        (log("Menge pro Tag", 8), {}, "head it energy_kwh", ("Menge pro Tag", "energy_kwh")),
        (log("x;y", "2;10"), {}, "meter_start and meter_stop", ("x;y", "meter_start;meter_stop")),
        (log("kWh", 8000), {}, "head it energy_wh", ("kWh", "energy_wh")),
        (
            log("kWh;wish", "1;8"),
            {"energy": "requested"},
            "requested_kwh",
            ("wish", "requested_kwh"),
        ),
        (log("kWh", 8).replace("arrival", "in"), {}, "head them arrival", (";in;", ";arrival;")),
        (log("kWh", 8).replace("departure", "x"), {}, "headed departure", (";x;", ";departure;")),
        (f"arrival;x;kWh\n{START};4:30;8", {}, "or duration", (";x;", ";duration;")),
    ],
    ids=range(7),
)
def test_advice_works(text, options, advice, change):
    with pytest.raises(InputError, match=advice):
        read(text, **options)
    assert read(text.replace(*change), **options).energy.tolist() == [8]


@given(
    stays=st.lists(
        st.tuples(st.integers(0, 500_000), st.integers(30, 4000), st.integers(600, 80_000)),
        min_size=1,
        max_size=12,
    ),
    style=st.sampled_from(["%F %T", "%d.%m.%Y %R", "%a %d %b %Y %I:%M %p", "%Y%m%dT%H%M%S"]),
    energy=st.sampled_from(["energy_kwh", "energy", "Energy (Wh)", "meterStart;meterStop"]),
    as_json=st.booleans(),
)
def test_what_is_written_is_read_back(stays, style, energy, as_json):
    headings, rows, expected = ["start", "stop", *energy.split(";")], [], []
    for minute, minutes, wh in stays:
        arrival, departure = (START + timedelta(minutes=m) for m in (minute, minute + minutes))
        amounts = {"Energy (Wh)": [wh], "meterStart;meterStop": [minute, minute + wh]}
        rows.append(
            [f"{arrival:{style}}", f"{departure:{style}}", *amounts.get(energy, [wh / 1e3])]
        )
        expected.append((arrival, departure, pytest.approx(wh / 1e3)))
    pages = [{"items": [dict(zip(headings, row, strict=True))]} for row in rows]
    lines = ("\t".join(map(str, row)) for row in [headings, *rows])
    sessions = read(json.dumps(pages) if as_json else "\n".join(lines))
    found = zip(
        sessions.arrival.tolist(), sessions.departure.tolist(), sessions.energy, strict=True
    )
    assert list(found) == expected


@pytest.mark.parametrize(
    ("name", "count", "chargers", "kwh"),
    [
        ("fast_chargers_two_sites.csv", 12, 5, 184),
        ("swapped_long_stay.csv", 18, 18, 252),
        ("site_renamed.csv", 12, 2, 102),
        ("flattened_request.csv", 10, 10, 205),
        ("meter_readings.csv", 2, 1, 20.1),
        ("short_sessions_wh.csv", 5, 2, 20.24),
        ("start_stop_values.csv", 2, 2, 13),
        ("api_pages.json", 4, 4, 17.75),
    ],
)
def test_the_reported_logs(shared_data, name, count, chargers, kwh):
    energy = "requested" if "request" in name else "delivered"
    sessions = read_sessions(shared_data / "reported" / f"log_{name}", energy)
    assert (len(sessions.row), len(set(sessions.charger))) == (count, chargers)
    assert sessions.energy.sum() == pytest.approx(kwh)
    if "swapped" in name:
        assert [f"{end:%d %b}" for end in sessions.departure[[10, 15]].tolist()] == [
            "10 Jun",
            "03 Jun",
        ]


@pytest.mark.parametrize(
    ("heading", "cells", "minutes"),
    [
        ("duration", ["2 h", "3 h", "45 min"], [120, 180, 45]),
        ("duration", ["2 H", "30 Min", "45 Min"], [120, 30, 45]),
        ("duration (h)", ["30 min", "2", "3"], [30, 120, 180]),
        ("duration (h)", ["30 min", "45 min", "3"], [30, 45, 180]),
        ("duration (min)", ["2 h", "3 h", "45"], [120, 180, 45]),
        ("Duration (mm:ss)", ["45:30", "120:00", "1:05:00"], [45.5, 120, 65]),
        ("Duration (h:mm:ss)", ["4:30", "1:05:00"], [270, 65]),
    ],
)
def test_each_duration_is_read_in_its_own_unit(heading, cells, minutes):
    rows = [f"{k},2024-03-14 08:00,{cell},5" for k, cell in enumerate(cells)]
    log = read("\n".join([f"charger,arrival,{heading},kwh", *rows]))
    assert ((log.departure - log.arrival).astype(int) / 60).tolist() == minutes


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("Meter start (Wh);Meter stop (kWh)", ["0;12", "12000;20"]),
        ("Meter start (kWh);Meter stop (Wh)", ["100;112000", "112;120000"]),
        ("Meter start (Wh);Meter stop", ["100;12100", "12100;20100"]),
        ("Meter start;Meter stop", ["1000 Wh;13 kWh", "13 kWh;21000 Wh"]),
        ("Meter start (kWh);Meter stop (kWh)", ["1000 Wh;13", "13;21"]),
    ],
)
def test_each_meter_reading_is_read_in_its_own_unit(headings, cells):
    assert read(log(headings, *cells)).energy == pytest.approx([12, 8])


@pytest.mark.parametrize(
    ("heading", "factor"),
    [
        ("energywh", 1e-3),
        ("ENERGYWH", 1e-3),
        ("whdelivered", 1e-3),
        ("consumwh", 1e-3),
        ("energykwh", 1),
        ("energymwh", 1e3),
        ("whole kwh", 1),
    ],
)
def test_a_unit_may_be_joined_to_its_heading(heading, factor):
    sessions = read(log(f"{heading};maxpowerw", "0.25;400"))
    assert (sessions.energy[0], sessions.power[0]) == pytest.approx((0.25 * factor, 0.4))
