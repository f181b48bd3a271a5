"""What a refusal or a note advises works when it is pasted into a shell."""

import re
import shlex
from pathlib import Path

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


def test_the_price_column_that_is_offered():
    nodes = [f'"{AWKWARD} {k}",{kind},{k}' for k in (1, 2) for kind in ("MCC", "LMP")]
    write("time,node,type,price", *nodes)
    option = re.search(r"problem\.price_column=.*(?=\.$)", refusal(*site()).strip())[0]
    assert shlex.split(option) == [f"problem.price_column={AWKWARD} 1 LMP"]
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
