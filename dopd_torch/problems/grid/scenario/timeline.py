"""The steps of a run: when each begins, its load, and what its varying units can give."""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from dopd_torch.errors import InputError
from dopd_torch.problems.base import Floats, Integers
from dopd_torch.readers import Series, read_series
from dopd_torch.readers.matpower.costs import MAX_MAGNITUDE
from dopd_torch.readers.matpower.power_grid import Buses, PowerGrid
from dopd_torch.readers.messages import counted, listed, quoted, refusal
from dopd_torch.readers.series.steps import note_mostly_filled

_AREA = re.compile(r"(?:area|region)?[ _]?(\d+)(?:\.0)?(?:[ _]?[(\[]?[kmg]wh?[)\]]?)?", re.I)
_DAY = 86_400
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True)
class Timeline:
    """In step k the buses draw `fixed + load[k] @ shares`. Without series there is one step."""

    fixed: Floats  # [buses], MW
    shares: Floats  # [zones, buses]; each row sums to 1
    load: Floats  # [steps, zones], MW
    varying: Integers  # places among the units
    available: Floats  # [steps, len(varying)], MW
    labels: list[str]  # of the steps; none without series
    hours: float  # of a step

    def demand(self, step: int) -> Floats:
        return self.fixed + self.load[step] @ self.shares


class SeriesFiles:
    """The load's file and those of what units can give. The first of them sets the steps."""

    def __init__(
        self, load: Path | None, columns: list[str], available: list[Path], zone: str | None
    ) -> None:
        self.load = load and (load, read_series(load, columns or None, zone, holds="load"))
        self.available = [(path, read_series(path, zone=zone)) for path in available]
        self.all = [self.load, *self.available] if self.load else self.available
        self.columns_named = len(columns)

    def unit_names(self) -> set[str]:
        headings = (heading for _, series in self.available for heading in series.names)
        return {name for heading in headings for name in _unit_names(heading)}


def make_timeline(
    grid: PowerGrid, files: SeriesFiles, start: str | None, days: float | None
) -> Timeline:
    notes, steps, labels, hours = grid.units.notes, np.arange(1), [], 1.0
    notes += [f"{path.name}: {note}" for path, series in files.all for note in series.notes]
    if files.all:
        path, lead = files.all[0]
        steps = _stretch(path, lead, start, days, notes)
        labels, hours = [lead.label(k) for k in steps.tolist()], lead.step_seconds / 3600
    shares, load = np.zeros((0, len(grid.buses.load))), np.zeros((len(steps), 0))
    if files.load:
        shares, whole_load = _zones(*files.load, grid.buses, files.columns_named, notes)
        load = whole_load[steps]
        note_mostly_filled(lead.names, lead.filled[steps], "the run's steps", notes)
    fixed = grid.buses.shunt + np.where(shares.any(axis=0), 0, grid.buses.load)
    return Timeline(fixed, shares, load, *_availability(grid, files, steps, notes), labels, hours)


def _availability(
    grid: PowerGrid, files: SeriesFiles, steps: Integers, notes: list[str]
) -> tuple[Integers, Floats]:
    """The units that the files name, and the most that each can give in each step."""
    columns: dict[int, Floats] = {}
    for path, series in files.available:
        aligned = _aligned(path, series, files.all[0][1], steps, notes)
        for unit, column in _units(path, series, grid, notes).items():
            if unit in columns:
                cause = f"{quoted(grid.names[unit])} is in an earlier file too"
                raise refusal(path, None, cause, "keep one of its columns")
            columns[unit] = aligned[:, column]
    varying = np.array(list(columns), np.int64)
    most = np.array(list(columns.values())).reshape(len(varying), len(steps)).T
    if negative := (most < 0).sum():
        notes.append(f"Took {counted(negative, 'negative value')} of problem.available as 0.")
    if most.size and 0 < most.max() <= 1 < grid.units.upper[varying].min() / 2:
        notes.append("No value of problem.available is above 1. They are MW, not shares of Pmax.")
    return varying, most.clip(0)


def _stretch(
    path: Path, series: Series, start: str | None, days: float | None, notes: list[str]
) -> Integers:
    """Times are on the file's clock, so a day on which it changes has 23 or 25 hours."""
    clock, span = series.clock, f"from {series.label(0)} to {series.label(len(series.time) - 1)}"
    begin = clock[0] if start is None else _moment(start, series)
    if not clock[0].astype("datetime64[D]") <= begin <= clock.max():
        fix = f"choose a problem.start among them, not {quoted(start or '')}"
        raise refusal(path, None, f"its steps run {span}", fix)
    first, length = int((clock >= begin).argmax()), len(clock)
    if clock[first] != begin:
        notes.append(f"The first step from problem.start on is at {series.label(first)}.")
    if days is None:
        return np.arange(first, length)
    if not 0 < days < np.inf:
        raise InputError(f"problem.days must be above 0, not {days}")
    elapsed, wanted = (clock - begin) / _SECOND, round(days * _DAY)
    if (beyond := elapsed[first + 1 :] >= wanted).any():
        return np.arange(first, first + 1 + beyond.argmax())
    if elapsed[-1] + series.step_seconds < wanted:
        notes.append(f"{path.name} runs {span}, so the run is shorter than problem.days.")
    return np.arange(first, length)


def _moment(start: str, series: Series) -> np.datetime64:
    try:
        moment = datetime.fromisoformat(start)
    except ValueError:
        raise InputError(
            f"problem.start must be like 2020-07-13 or 2020-07-13T06:00, not {quoted(start)}"
        ) from None
    if moment.tzinfo is not None:
        if series.zone is None:
            raise InputError("the series has no time zone; leave it out of problem.start too")
        moment = moment.astimezone(series.zone)
    return np.datetime64(moment.replace(tzinfo=None), "s")


def _zones(
    path: Path, series: Series, buses: Buses, columns_named: int, notes: list[str]
) -> tuple[Floats, Floats]:
    """Each zone's spread over the buses, and its load in every step of the file."""
    names, values = series.names, series.values
    areas = [int(match[1]) for name in names if (match := _AREA.fullmatch(name))]
    numbered = len(set(areas)) == len(names)
    if numbered and np.isin(areas, buses.area).all():
        members = np.array(areas)[:, None] == buses.area
        if others := sorted(set(buses.area[buses.load != 0].tolist()) - set(areas)):
            notes.append(
                f"{path.name} scales only the areas that it names. The case's own load stays in "
                f"area {', '.join(map(str, others))}."
            )
    elif len(names) == 1 or series.additive or len(names) == columns_named:
        members, values = np.ones((1, len(buses.load)), bool), values.sum(axis=1, keepdims=True)
        if len(names) > 1:
            notes.append(f"The load is the sum of {listed(names)}.")
    else:
        cause = f"the load could be any of {listed(names, 12)}"
        if numbered:
            cause += f", since the case's areas are {np.unique(buses.area).tolist()}"
        fix = "name one with problem.load_column=NAME, or several to sum with [NAME,NAME]"
        raise refusal(path, None, cause, fix)
    _require_power(path, series, range(len(names)), notes)
    totals = members @ buses.load
    if (totals <= 0).any():
        where = f" in area {areas[totals.argmin()]}" if not members.all() else ""
        raise refusal(path, None, f"the case has no load{where} to scale", "give its buses a Pd")
    return members * buses.load / totals[:, None], values


def _units(path: Path, series: Series, grid: PowerGrid, notes: list[str]) -> dict[int, int]:
    """For each unit that the file names, its column."""
    places = {name: unit for unit, name in enumerate(grid.names) if name}
    found, unknown = {}, []
    for column, heading in enumerate(series.names):
        if name := next((name for name in _unit_names(heading) if name in places), None):
            found[places[name]] = column
        else:
            unknown.append(heading)
    if not found:
        fix = f"name the columns as it does, such as {listed([*places])}"
        raise refusal(path, None, f"mpc.gen_name has none of {listed(unknown)}", fix)
    if unknown:
        notes.append(
            f"{path.name}: left out {listed(unknown)}, which no connected generator is named."
        )
    _require_power(path, series, list(found.values()), notes)
    return found


def _unit_names(heading: str) -> list[str]:
    """A heading may have a unit after the name."""
    return [heading, re.sub(r"(?i)\s*[(\[][kmg]wh?[)\]]$|[ _][kmg]wh?$", "", heading)]


def _require_power(
    path: Path, series: Series, columns: range | list[int], notes: list[str]
) -> None:
    for k in columns:
        name, unit = quoted(series.names[k]), series.units[k]
        if re.search(r"[/%$€£]|^per |^(?:eur|usd|gbp|p\.?u\.?)$", unit, re.I):
            raise refusal(path, None, f"{name} is in {unit}", "give a column of power, in MW")
        if not np.abs(series.values[:, k]).max() <= MAX_MAGNITUDE:
            raise refusal(path, None, f"{name} holds a huge value", "give it in MW")
    if unknown := [series.names[k] for k in columns if series.units[k] not in ("", "MW")]:
        notes.append(f"{path.name}: took {listed(unknown)} as MW; if it is in kW, head it (kW).")


def _aligned(path: Path, series: Series, lead: Series, steps: Integers, notes: list[str]) -> Floats:
    """The mean of each column over each of the lead's steps."""
    first, begin = steps[0], lead.time[steps[0]]
    if series.zone is None or lead.zone is None:  # Then the clocks are taken to agree at the start.
        near = np.abs(series.clock - lead.clock[first]).argmin()
        begin = series.time[near] + (lead.clock[first] - series.clock[near])
        if series.zone is not lead.zone:
            notes.append(
                f"Only some series have a time zone, so {path.name} is matched by clock time; "
                "problem.zone gives the others one."
            )
    offset = (begin - series.time[0]) / _SECOND
    edges = (offset + np.arange(len(steps) + 1) * lead.step_seconds) / series.step_seconds
    if edges[0] < 0 or edges[-1] > len(series.time):
        cause = (
            f"its steps run from {series.label(0)} to {series.label(len(series.time) - 1)}, and "
            f"the run's from {lead.label(first)} to {lead.label(steps[-1])}"
        )
        raise refusal(path, None, cause, "choose a problem.start and problem.days that it covers")
    own: Integers = np.arange(int(edges[0]), int(np.ceil(edges[-1])))
    if series.step_seconds == lead.step_seconds and len(own) == len(steps):
        if None in (series.zone, lead.zone) and (series.clock[own] != lead.clock[steps]).any():
            notes.append(f"Only one clock changes, so {path.name} is matched by time elapsed.")
        return series.values[own]
    notes.append(f"{path.name} has other steps than the run, and is averaged over each of those.")
    sums = np.vstack([np.zeros(len(series.names)), series.values[own].cumsum(axis=0)])
    at_edges = np.array([np.interp(edges - own[0], np.arange(len(sums)), each) for each in sums.T])
    return (np.diff(at_edges) / np.diff(edges)).T
