"""What a refusal or a note advises works when it is pasted into a shell."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import dopd, refusal

LOG = "charger,arrival,departure,kwh\na,2024-03-14 01:00,2024-03-14 02:00,2\n"
SITE = "problem=site problem.sessions=log.csv problem.prices=series.csv problem.limit_kw=9"
GRID = "problem=grid N=3 problem.load=series.csv"
AWKWARD = "O'Hare, terminal five [north] ($5/MWh) substation"
QUICK = "hindsight=false hydra.run.dir=run"


def write(header, *cells, hours=range(4)):
    rows = [f"2024-03-14 {hour:02}:00,{cell}" for hour in hours for cell in cells]
    Path("series.csv").write_text("\n".join([header, *rows]))
    Path("log.csv").write_text(LOG)


def site(*more):
    return [*f"{SITE} problem.rounds_per_slot=2 {QUICK}".split(), *more]


def grid(*more):
    return [*f"{GRID} T=8 {QUICK}".split(), *more]


@pytest.mark.parametrize(
    ("header", "cells", "name"),
    [
        ("time,node,type,price", ["A,LMP,3", "A,MCC,1", "B,LMP,5", "B,MCC,2"], "A LMP"),
        ("time,node,price", [f'"{AWKWARD} 1",3', f'"{AWKWARD} 2",5'], f"{AWKWARD} 1"),
    ],
    ids=range(2),
)
def test_the_price_column_that_is_offered(header, cells, name):
    write(header, *cells)
    option = re.search(r"problem\.price_column=.*(?=\.$)", refusal(*site()).strip())[0]
    assert shlex.split(option) == [f"problem.price_column={name}"]
    assert dopd(*site(*shlex.split(option))).code == 0


def test_the_load_columns_that_are_offered():
    write("time,North (MW),South (MW),RRP", "30,20,99")
    assert "'North (MW)', 'South (MW)';" in refusal(*grid())
    result = dopd(*grid("problem.load_column=[North (MW),South (MW)]"))
    assert "The load is the sum of 'North (MW)', 'South (MW)'" in result.err


def test_headings_choose_for_a_run_and_a_filled_stretch_is_named():
    write("time,TOTALDEMAND,RRP", "30,99", hours=[0, *range(4, 12)])
    for arguments, name in [(site(), "RRP"), (grid("problem.days=0.125"), "TOTALDEMAND")]:
        assert f"Do not rely on {name!r}" in dopd(*arguments, f"hydra.run.dir={name}").err
