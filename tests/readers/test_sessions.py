"""Charging logs in the shapes that operators export. All values are invented."""

import json
import pickle
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from dopd_torch import InputError
from dopd_torch.readers import Sessions, read_sessions, read_vehicles

HEADER = "charger,arrival,departure,energy_kwh\n"
STAYS = [
    (datetime(2024, 3, 14, 8), datetime(2024, 3, 14, 12, 30), 10.5),
    (datetime(2024, 3, 14, 22), datetime(2024, 3, 15, 6), 30.75),
]


def read(text, **options):
    Path("log.csv").write_text(text, encoding="utf-8")
    return read_sessions("log.csv", **options)


def said(sessions, words):
    return any(words in note for note in sessions.notes)


def on_own_clock(sessions, times):
    if sessions.zone is None:
        return times.tolist()
    moments = (moment.replace(tzinfo=UTC).astimezone(sessions.zone) for moment in times.tolist())
    return [moment.replace(tzinfo=None) for moment in moments]


@pytest.mark.parametrize(
    ("header", "row", "charger"),
    [
        (
            "Station Name,Start Date,Start Time Zone,End Date,End Time Zone,"
            "Transaction Date (Pacific Time),Total Duration (hh:mm:ss),Charging Time (hh:mm:ss),"
            "Energy (kWh),Port Type,Port Number,Plug Type,EVSE ID,Ended By,User ID",
            "A,{a:%m/%d/%Y %R},PDT,{d:%m/%d/%Y %R},PDT,{d:%m/%d/%Y %R},{stay},"
            "1:00:00,{kwh},L2,2,J,,x,7",
            "A/2",
        ),
        (
            "Station_Name,Start_Date___Time,Start_Time_Zone,Total_Duration__hh_mm_ss_,Energy__kWh_",
            "A,{utc:%Y/%m/%d %T}+00,MDT,{stay},{kwh}",
            "A",
        ),
        (
            "CP ID,Connector,Start Date,Start Time,End Date,End Time,Total kWh,Site",
            "51.0,1,{a:%F}T00:00:00,{a:%R},{d:%F}T00:00:00,{d:%R},{kwh},x",
            "51/1",
        ),
        (
            "Station;Borne;Type de prise;Prise de courant;Date de début;Heure de début ;"
            "Date de fin;Durée (sec);L'énergie (Wh);Nom du client",
            "Rue;Rue-{a.hour};T2;21;{a:%a %b %d %Y %T} GMT+0100 (CET);{a.hour};"
            "{d:%a %b %d %Y %T} GMT+0100 (heure normale);1;{wh};x",
            "Rue-8/21",
        ),
        (
            "ID transaction;ID borne;ID connecteur borne;Date demarrage;Date fin;"
            "Duree inactivite totale (s);Duree totale (s);Consommation totale (Wh)",
            "9;A;2;{a:%FT%T}+01:00;{d:%FT%T}+01:00;0.0;1.0;{wh}",
            "A/2",
        ),
        (
            "sessionId,kwhTotal,created,ended,startTime,endTime,chargeTimeHrs,userId,stationId",
            "1,{kwh},00{a:%y-%m-%d %T},00{d:%y-%m-%d %T},{a.hour},{d.hour},1.5,7,A",
            "A",
        ),
        (
            "ChargingEvent,CPID,StartDate,StartTime,EndDate,EndTime,EnergySupplied,PluginDuration",
            "1,A,{a:%F},{a:%T},{d:%F},{d:%T},{kwh},{hours}",
            "A",
        ),
        (
            "location;user_id;plugin_time;connection_time;energy_session",
            "X;7;{a};{hours};{kwh}",
            "session 1",
        ),
        ("ChargerID,Date,Start,End,Demand", "A,{a:%d.%m.%Y},{a:%R},{d:%I:%M %p},{kwh}", "A"),
        ("Charging point,Start time,Duration (min),Consum(kWh)", "A,{a},{minutes},{kwh}", "A"),
        ("Title\nevse,start,duration,energy\n,,h,Wh", "A,{a},{hours},{wh}", "A"),
        ("chargeBoxId,startTimestamp,stopTimestamp,meterStart,meterStop", "A,{a},{d},0,{wh}", "A"),
        (
            "evse,Planned departure,Car arrival,Actual departure,Battery kWh,Net grid kWh",
            "A,{a},{a},{d},80,{kwh}",
            "A",
        ),
        ("Start, stop, and kWh\nCp Id,Start,Stop,Total K Wh", "A,{a},{d},{kwh}", "A"),
        ("charger,arrival,departure,energy_kwh\n,,,(kWh)", "A,{a},{d},{kwh}", "A"),
        ("charger,arrival,departure,energy_kwh\n,,,-", "A,{a},{d},{kwh}", "A"),
        ("charger;arrival;departure;energy (Wh)", "A;{a};{d};{wh:,}", "A"),
        ("charger;arrival;departure;energy", "A;{a};{d};{kwh:.3f}", "A"),
    ],
)
def test_each_shape_gives_the_same_sessions(header, row, charger):
    rows = [
        row.format(
            a=a,
            d=d,
            utc=a + timedelta(hours=6),
            kwh=kwh,
            wh=int(kwh * 1000),
            stay=d - a,
            hours=(d - a).seconds / 3600,
            minutes=(d - a).seconds // 60,
        )
        for a, d, kwh in STAYS
    ]
    sessions = read("\n".join([header, *rows]))
    arrival, departure = (on_own_clock(sessions, t) for t in (sessions.arrival, sessions.departure))
    assert list(zip(arrival, departure, sessions.energy.round(9), strict=True)) == STAYS
    assert (sessions.charger[0], sessions.row.tolist()) == (charger, [1, 2])


def test_impossible_rows_are_skipped_and_counted_by_kind():
    sessions = read(
        HEADER + "a,2023-02-29 08:00,2023-02-29 09:00,1\n"
        "a,2023-03-20 08:00,,1\n"
        "a,2023-03-20 08:00,2023-03-20 07:00,1\n"
        "a,1970-01-01 00:00,2023-03-20 07:00,1\n"
        "a,2023-03-20 08:00,2023-03-20 09:00,-1\n"
        "a,2023-03-20 08:00,2023-03-20 09:00,?\n"
        "a,2023-03-20 08:00,2023-04-13 09:00,5\n"
        "a,2023-03-21 08:00,2023-03-21 09:00,0\n"
    )
    assert sessions.row.tolist() == [7, 8]
    assert sum(note.startswith("Skipped 1 row") for note in sessions.notes) == 6
    assert all(said(sessions, words) for words in ["same charger", "over a week", "0 kWh"])


@pytest.mark.parametrize("form", ["{0:%d/%m/%Y %R}", "{0:%F %R}"])
@pytest.mark.parametrize("swapped_days", [range(1, 13), [3], [20], []])
def test_swapped_days_and_months_are_put_back(form, swapped_days):
    def write(moment):
        swapped = form.replace("%F", "%Y-%d-%m").replace("%d/%m", "%m/%d")
        return (swapped if moment.day in swapped_days else form).format(moment)

    arrivals = [datetime(2018, 6, 6, 22) + timedelta(days=k) for k in range(90)]
    stay = timedelta(hours=9)
    sessions = read(HEADER + "".join(f"a,{write(a)},{write(a + stay)},5\n" for a in arrivals))
    assert sessions.arrival.tolist() == arrivals
    assert (sessions.departure - sessions.arrival == stay).all()
    assert said(sessions, "Exchanged") == bool(swapped_days)


def test_one_night_shows_that_all_of_a_few_days_are_swapped():
    sessions = read(
        HEADER + "a,2018-05-06 10:00,2018-05-06 11:00,1\nb,2018-04-06 22:00,2018-05-06 07:00,1\n"
    )
    assert sessions.arrival.tolist() == [datetime(2018, 6, 5, 10), datetime(2018, 6, 4, 22)]


@pytest.mark.parametrize("block", [1, 9, 40])
def test_a_shuffled_log_keeps_its_dates(block):
    days = np.random.default_rng(0).permutation(np.arange(360).reshape(-1, block)).ravel()
    arrivals = [datetime(2018, 1, 1, 8) + timedelta(days=int(day)) for day in days]
    sessions = read(HEADER + "".join(f"a,{a},{a + timedelta(hours=1)},5\n" for a in arrivals))
    assert sessions.arrival.tolist() == arrivals


def at_sites(*visits):
    """A log from triples of a site, a charger and a day in March."""
    rows = [
        f'{charger},2024-03-{day} {8 + k % 9}:00,2024-03-{day} 18:00,5,"{site}"\n'
        for k, (site, charger, day) in enumerate(visits)
    ]
    return read(HEADER.replace("\n", ",site\n") + "".join(rows))


@pytest.mark.parametrize(
    ("old", "new", "chargers", "days"),
    [
        ("Quay", "Quay, Exton", ["1", "2"], 1),
        ("Quay", "Harbour", ["801", "802"], 1),
        ("Quay", "Harbour", ["1", "2"], 3),
    ],
)
def test_a_renamed_site_keeps_its_chargers(old, new, chargers, days):
    visits = [(new, charger, 20 + day) for day in range(days) for charger in chargers]
    visits += [(old, charger, 14 + day) for day in range(days) for charger in chargers]
    sessions = at_sites(*visits, ("", chargers[0], 25), (new.upper(), chargers[0], 19))
    assert (set(sessions.charger), set(sessions.site)) == (set(chargers), {new})
    assert said(sessions, f"{old!r} to {new!r}")


def test_chargers_of_different_sites_stay_apart():
    in_turn = at_sites(("North", 1, 14), ("South", 1, 14))
    assert (in_turn.charger, in_turn.site) == (["North/1", "South/1"], ["North", "South"])
    mixed = at_sites(*[(site, 801, day) for day in (14, 15, 16) for site in ("Quay", "Quay East")])
    assert set(mixed.charger) == {"Quay/801", "Quay East/801"}
    one_shared = at_sites(("A", 1, 14), ("A", 2, 14), ("A", 3, 14), ("B", 1, 14), ("B", 4, 14))
    assert one_shared.charger == ["A/1", "2", "3", "B/1", "4"]


def test_a_log_without_sites():
    sessions = read(HEADER + "a,2024-03-14 08:00,2024-03-14 09:00,1\n")
    released_fields = list(vars(sessions).values())[:-1]
    assert sessions.site == Sessions(*released_fields).site == [""]


def test_seasonal_offsets_give_a_clock_for_any_instant():
    sessions = read(
        HEADER + "a,2024-01-20 08:00-08:00,2024-01-20 09:00-08:00,1\n"
        "a,2024-07-20 08:00-07:00,2024-07-20 09:00-07:00,1\n"
    )
    zone = pickle.loads(pickle.dumps(sessions.zone))
    assert datetime(2024, 3, 10, 9, 59, tzinfo=UTC).astimezone(zone).hour == 1
    assert datetime(2024, 3, 10, 10, tzinfo=UTC).astimezone(zone).hour == 3


def test_a_zone_makes_stays_true_across_a_clock_change():
    text = HEADER + "a,2024-10-26 22:00,2024-10-27 06:00,1\nb,2024-10-27 02:50,2024-10-27 02:10,1\n"
    sessions = read(text, zone="Europe/Oslo")
    assert sessions.arrival[0] == np.datetime64("2024-10-26T20:00")
    assert (sessions.departure - sessions.arrival).astype(int).tolist() == [9 * 3600, 1200]


def test_requested_energy_is_offered_and_drivers_are_not_kept():
    items = [
        {
            "userID": "Ada",
            "stationID": "a",
            "connectionTime": f"{a:%a, %d %b %Y %T} GMT",
            "disconnectTime": f"{d:%a, %d %b %Y %T} GMT",
            "kWhDelivered": kwh,
            "userInputs": inputs,
        }
        for (a, d, kwh), inputs in zip(
            STAYS, [[{"kWhRequested": 9}, {"userID": "Ada", "kWhRequested": 20}], None], strict=True
        )
    ]
    delivered, requested = (read(json.dumps(items), energy=k) for k in ("delivered", "requested"))
    assert (delivered.energy.tolist(), requested.energy.tolist()) == ([10.5, 30.75], [20, 30.75])
    assert said(delivered, "problem.energy=requested")
    assert "Ada" not in repr(delivered) + repr(requested)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Ada,2024-03-14 08:00,2024-03-14 09:00,1\n", {}, "no header"),
        ("driver,arrival,kwh\nAda,2024-03-14 08:00,1\n", {}, "no column holds departures"),
        ("driver,arrival,departure\nAda,2024-03-14 08:00,2024-03-14 09:00\n", {}, "the energy"),
        ("driver,arrival,departure,kwh\nAda,08:00,09:00,1\n", {}, "dates and times of arrivals"),
        (HEADER + "a,2024-03-14 08:00,2024-03-14 07:00,1\n", {}, "no session is usable: 1 row"),
        (HEADER + "a,2024-03-14 08:00,2024-03-14 09:00,1\n", {"energy": "requested"}, "requested"),
        (HEADER, {"energy": "both"}, "delivered or requested"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(InputError, match=message) as refused:
        read(text, **options)
    assert "Ada" not in str(refused.value)


@pytest.mark.parametrize(
    "text",
    [
        "energy,power,first,last\n1,3,08:00,12:00\n",
        HEADER + "a,2024-03-14 08:00,2024-03-14 09:00,1",
    ],
)
def test_a_vehicle_list_with_clock_times_points_to_the_site(text):
    Path("fleet.csv").write_text(text)
    with pytest.raises(InputError, match="problem=site"):
        read_vehicles("fleet.csv")


def test_the_dialects(shared_data):
    paths = sorted((shared_data / "dialects").glob("sessions_*"))
    assert paths
    for path in paths:
        sessions = read_sessions(path)
        arrivals = [f"{moment:%d %R}" for moment in on_own_clock(sessions, sessions.arrival)]
        assert arrivals == ["14 08:00", "14 08:30", "14 13:00", "14 22:00"]
        assert ((sessions.departure - sessions.arrival).astype(int) / 3600).tolist() == [
            4,
            8.5,
            2.5,
            8,
        ]
        assert sessions.energy.sum() == pytest.approx(69.5)
        assert len(set(sessions.charger)) == (4 if "no_charger" in path.name else 3)
        assert np.allclose(sessions.power, 6.6 if "watt" in path.name else np.nan, equal_nan=True)


def test_a_real_log(shared_data):
    path = shared_data / "charging" / "acn_caltech_2019-05_08.csv.gz"
    sessions = read_sessions(path)
    assert np.array_equal(sessions.energy, np.loadtxt(path, delimiter=",", skiprows=1, usecols=3))
    assert on_own_clock(sessions, sessions.arrival)[0] == datetime(2019, 5, 1, 1, 18, 45)
