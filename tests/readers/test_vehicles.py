import pytest

from dopd_torch.errors import InputError
from dopd_torch.readers import SLOT_HOURS, read_vehicles

HEADER = "energy,power,first,last\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fleet.csv"


@pytest.mark.parametrize(
    "content",
    [
        HEADER + "6.5,3.7,0,11\n2,6,23,23\n",
        HEADER + "6.5 kWh,3700W,0.0,11\n2.000,6,23,23\n",
        HEADER + "6.5,3.7,0,11\n2,6,23,23\nTotal,9.7,23,34\n",
        HEADER + "Wh,[kW],,\n6500,3.7,0,11\n2000,6,23,23\n",
        "Departure;Arrival;Power (kW);energy_kwh\n11;0;3,700;6,5\n23;23;6,0;2\n",
        "Energy in Wh;max_power_w;first_slot;last_slot\n6.500,0;3 700;0;11\n2000;6000;23;23\n",
    ],
)
def test_every_spelling_gives_the_clean_fleet(path, content):
    path.write_text(content)
    fleet = read_vehicles(path)
    assert fleet.ids == ["1", "2"]
    assert fleet.energy == pytest.approx([6.5, 2])
    assert fleet.power == pytest.approx([3.7, 6])
    assert (fleet.first.tolist(), fleet.last.tolist()) == ([0, 23], [11, 23])


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("energy,power,start,end\n2,3,8,17\n", "not as hours: 8 to 17 is 200 minutes"),
        ("energy,power,arrival,last\n2,3,8,17\n", "not as hours"),
        ("energy,power,start_slot,end_slot\n2,3,8,17\n", None),
        (HEADER + "2,3,8,17\n", None),
        (HEADER + "2,3700,8,17\n", "power up to 3,700 as kW; if it is in W"),
        ("energy,power_kw,first,last\n2,3700,8,17\n", None),
    ],
)
def test_a_doubtful_unit_is_noted(path, content, note):
    path.write_text(content)
    assert [note in text for text in read_vehicles(path).notes] == [True] * bool(note)


def test_names_stay_text(path):
    path.write_text(f"Name,{HEADER}007,1,3,0,5\nvan 2,1,3,0,5\n,1,3,0,5\n")
    assert read_vehicles(path).ids == ["007", "van 2", "3"]


def test_a_full_window_that_was_rounded_up_stays_feasible(path):
    path.write_text(HEADER + "3.6667,11,4,4\n")
    fleet = read_vehicles(path)
    assert fleet.energy[0] == 11 * SLOT_HOURS
    assert "Rounded" in fleet.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "1,3,0,5\n\n2.1,3,4,5\n", "line 4: .* needs 2.1 kWh.* gives 2 kWh"),
        (HEADER + "1,3,5,4\n", "line 2: last '4' comes before"),
        (HEADER + "1,3,0,24\n", "line 2: last '24' is not a slot"),
        (HEADER + "1,3,0.5,4\n", "first '0.5' is not a slot"),
        (HEADER + "1,3,08:00,12:00\n", "is a time"),
        (HEADER + "-1,3,0,4\n", "energy '-1' is out of range"),
        (HEADER + "1,,0,4\n", "power '' is not a number"),
        (HEADER + "1,16 A,0,4\n", "unknown unit"),
        (HEADER + '"1,200",3,0,4\n', "two ways; write 1200 or 1.2000"),
        ("energy_wh,power,first,last\n6.500,3,0,4\n", "two ways"),
        ("Energy (MJ),power,first,last\n1,3,0,4\n", "no energy column"),
        ("energy,power,arrival_hour,last\n1,3,0,4\n", "no first column; .* 20-minute slot"),
        (HEADER + "1,3,8h,12h\n", "is a time"),
        ("Menge;Leistung;an;ab\ncharger;3;0;4\n", "'Menge;Leistung;an;ab' has no energy or power"),
        ("energy_mwh,power,first,last\n5000,3,0,4\n", "no other unit in its heading"),
        ('[{"energy": 1, "power": 3, "first": 0, "last": 4}]', "this is JSON, not a table"),
        ('{"energy": 1}\n{"energy": 2}\n', "this is JSON"),
        ('{\n "fleet": [\n  "van",\n  null,\n  1.5', "this is JSON"),
    ],
)
def test_refusals(path, content, message):
    path.write_text(content)
    with pytest.raises(InputError, match=message):
        read_vehicles(path)
