"""The units of a series: in headings, in cells, and in columns of their own."""

import pytest
from test_series import read, table

from dopd_torch import InputError


@pytest.mark.parametrize(
    ("heading", "factor"), [("load (TWh)", 1e6), ("loadTWh", 1e6), ("NETWh", 1e-6), ("TW", 1)]
)
def test_terawatt_hours_are_not_watt_hours(heading, factor):
    series = read(table(f"time,{heading}", "2024-03-14 {h}:00,2"))
    assert series.values[0, 0] == pytest.approx(2 * factor)


def half_hours(headings, *cells):
    rows = [f"2024-03-14 {k // 2}:{k % 2 * 30:02},{cell}" for k, cell in enumerate(cells)]
    return "\n".join([f"time,{headings}", *rows])


def test_each_zone_follows_its_own_rows_of_a_unit_column():
    units = {"A": ["kW", "MW", "MW"], "B": ["MW", "megawatts", ""]}
    rows = [f"2024-03-14 {h}:00,{zone},2,{units[zone][h]}" for zone in units for h in range(3)]
    series = read("\n".join(["time,zone,load,unit", *rows]))
    assert series.values.tolist() == [[0.002, 2], [2, 2], [2, 2]]


@pytest.mark.parametrize(
    ("headings", "cells", "megawatts"),
    [
        ("load (MW)", ["2", "1500 kW", "3"], [2, 1.5, 3]),
        ("load_kw", ["2 MW", "1500", "3 MW"], [2, 1.5, 3]),
        ("load (kWh)", ["1000", "1500 kW", "1500"], [2, 1.5, 3]),
        ("load", ["2000", "1500 kW", "3000"], [2, 1.5, 3]),
        ("load,unit", ["2,MW", "1500,kW", "1.5,MWh"], [2, 1.5, 3]),
        ("load,unit", ["2,MW", "1500 kW,", "3,MW"], [2, 1.5, 3]),
        ("load,unit", ["2000,", "1500,kW", "3000,kW"], [2, 1.5, 3]),
        ("load_kw", ["2000", "1500 e", "3000"], [2, 1.5, 3]),
        ("load_kw", ["2000p", "1500 est", "3 MW"], [2, 1.5, 3]),
        ("load,unit", ["2,MW", "1500 e,kW", "3,MW"], [2, 1.5, 3]),
    ],
)
def test_each_row_is_converted_by_its_own_unit(headings, cells, megawatts):
    series = read(half_hours(headings, *cells))
    assert series.values[:, 0] == pytest.approx(megawatts)
    assert series.units == ["MW"]
    assert series.notes.count("Converted kW to MW.") == 1


def test_a_mark_after_a_number_is_noted_and_another_unit_is_kept():
    marked = read(half_hours("load_kw", "2000", "1500 e"))
    assert "Ignored a mark such as 'e' in 1 row of 'load_kw' (first: line 3)." in marked.notes
    for unit in ("MVA", "%", "EUR/MWh"):
        series = read(half_hours("load_kw", f"2 {unit}", f"3 {unit}"))
        assert (series.values[:, 0].tolist(), series.units) == ([2, 3], [unit])


@pytest.mark.parametrize(
    ("headings", "cells", "values", "units"),
    [
        ("north,south,unit", "2000,500,kW", [2, 0.5], ["MW", "MW"]),
        ("north,south,unit", "2000,500,kW.", [2, 0.5], ["MW", "MW"]),
        ("north,south (MW),unit", "2000,500,kW", [2, 500], ["MW", "MW"]),
        ("load,price,temperature,unit", "2000,40,21,kW", [2, 40, 21], ["MW", "", ""]),
        ("load,price,unit", "2000,40,EUR/MWh", [2000, 40], ["", "EUR/MWh"]),
        ("NO1,NO2,unit", "30,40,EUR/MWh", [30, 40], ["EUR/MWh", "EUR/MWh"]),
        ("load,solar,solar_unit,load_unit", "2000,3,GW,kW", [2, 3000], ["MW", "MW"]),
        ("load,load_unit,solar", "2000,kW,3", [2, 3], ["MW", ""]),
        ("north,south,measurement unit", "2000,500,kW", [2, 0.5], ["MW", "MW"]),
        ("gross,net,unit", "2000,500,Turbine A", [2000, 500], ["", ""]),
    ],
)
def test_a_column_of_units_beside_several_of_values(headings, cells, values, units):
    series = read(half_hours(headings, cells, cells))
    assert (series.values[0].tolist(), series.units) == (values, units)
    assert any("Applied a column of units" in note for note in series.notes) == any(units)


@pytest.mark.parametrize(
    ("headings", "cells", "message"),
    [
        ("load,unit", ["2,MW", "1500,kW", "3,"], "line 4: .*no unit.*give each row"),
        ("price (EUR/MWh)", ["40", "5 ct/kWh", "42"], "line 3: .*use one unit"),
        ("price,unit", ["40,EUR/MWh", "5,ct/kWh", "42,EUR/MWh"], "line 3: .*use one unit"),
    ],
)
def test_changing_units_that_cannot_be_converted_are_refused(headings, cells, message):
    with pytest.raises(InputError, match=message):
        read(half_hours(headings, *cells))


@pytest.mark.parametrize(
    ("headings", "factor"),
    [
        ("Zone W", 1),
        ("load_area_w", 1),
        ("load_E,load_W", 1),
        ("Load (N),Load (W)", 1),
        ("Zone W (kW)", 1e-3),
        ("Zone (W)", 1e-6),
        ("Zone E (W),Zone W (W)", 1e-6),
        ("pv_v,pv_w", 1e-6),
        ("loadkw", 1e-3),
        ("ENERGYWH", 2e-6),
        ("BHKW", 1),
    ],
)
def test_a_unit_is_told_from_the_end_of_a_name(headings, factor):
    cells = ",".join("5" for _ in headings.split(","))
    assert read(half_hours(headings, cells, cells)).values[0, -1] == pytest.approx(5 * factor)
