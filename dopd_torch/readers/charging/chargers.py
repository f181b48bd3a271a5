"""At which site and charger each session of a log took place."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from dopd_torch.readers.charging.columns import ranked_groups
from dopd_torch.readers.messages import counted, quoted
from dopd_torch.readers.tables.export import Export
from dopd_torch.readers.tables.header import words
from dopd_torch.readers.tables.table import Integers, is_blank
from dopd_torch.readers.times.zones import DAY, Seconds


@dataclass
class _Site:
    rows: list[int]
    name: str
    stations: set[str]
    first: float  # arrival
    last: float


def read_chargers(export: Export, rows: Integers, arrival: Seconds) -> tuple[list[str], list[str]]:
    """The charger and the site of each of `rows`."""

    def cells(role: str) -> list[str]:
        """From the column that tells the most apart, as a station may hold several posts."""
        for group in ranked_groups(export.columns, role):
            column = max(group, key=lambda column: len(column.texts)).rewritten(_name)
            if any(column.texts):
                return [column.cell(row) for row in rows]
        return [""] * len(rows)

    stations, ports = cells("station"), cells("port")
    if not any(stations) and len(set(ports)) > 4:
        stations, ports = ports, stations
    sites = _latest_names(cells("site"), stations, arrival, export.notes)
    sites_of: dict[str, set[str]] = defaultdict(set)
    for station, site in zip(stations, sites, strict=True):
        sites_of[station] |= {site} if site and station else set()
    # Sites may number their chargers alike. Where most do, every name starts with its site.
    mostly_shared = sum(map(len, sites_of.values())) > 1.5 * sum(map(bool, sites_of.values()))
    chargers = []
    for k, (station, port) in enumerate(zip(stations, ports, strict=True)):
        if len(sites_of[station]) == 1:  # This also fills a blank cell.
            [sites[k]] = sites_of[station]
        site = sites[k] if mostly_shared or len(sites_of[station]) > 1 else ""
        name = "/".join(filter(None, (site, station, port)))
        chargers.append(name if station else f"session {rows[k] + 1}")
    if unnamed := stations.count(""):
        export.notes.append(f"Gave {counted(unnamed, 'session')} with no charger one each.")
    return chargers, sites


def _name(text: str) -> str:
    """pandas writes 7 as 7.0 in a column that has blanks."""
    return "" if is_blank(text) else re.sub(r"^(\d+)[.,]0$", r"\1", text)


def _latest_names(
    names: list[str], stations: list[str], arrival: Seconds, notes: list[str]
) -> list[str]:
    """Each session's site under the last name that it had, whatever its case and punctuation."""
    spellings = {name: words(name) or name for name in set(names)}
    rows_of = defaultdict(list)
    for row in np.argsort(arrival, kind="stable"):
        rows_of[spellings[names[row]]].append(row)
    rows_of.pop("", None)
    sites: list[_Site] = []
    renamings = []
    for rows in rows_of.values():
        # A few stray dates must not stretch the time in which a name was used.
        first, last = arrival[rows[len(rows) // 20]], arrival[rows[-1 - len(rows) // 20]]
        new = _Site(rows, names[rows[-1]], {stations[row] for row in rows} - {""}, first, last)
        # The cap keeps a column of free text, with a name in every row, from taking hours.
        sharing = [old for old in sites[-1000:] if old.stations & new.stations]
        if old := next((old for old in sharing if _is_renamed(old, new, len(sharing))), None):
            renamings.append(f"{quoted(old.name, 80)} to {quoted(new.name, 80)}")
            old.name, old.last, old.rows = new.name, new.last, old.rows + new.rows
            old.stations |= new.stations
        else:
            sites.append(new)
    if renamings:
        notes.append(
            f"Found {counted(len(renamings), 'renamed site')} (first: {renamings[0]}), as the "
            "same chargers go on under a new name; if not, give each site's chargers their own ids."
        )
    latest = {row: site.name for site in sites for row in site.rows}
    return [latest.get(row, "") for row in range(len(names))]


def _is_renamed(old: _Site, new: _Site, sites_sharing: int) -> bool:
    """Whether most chargers pass from one name to the other, and not by chance.

    Any two sites may have a charger 1, and in a short log one may well be used before the other.
    """
    shared = old.stations & new.stations
    most = 2 * len(shared) > min(len(old.stations), len(new.stations))
    if not most or old.last >= new.first:
        return False
    shorter, longer = sorted((set(words(site.name).split()) for site in (old, new)), key=len)
    serial_numbers = all(re.search(r"[1-9]\d\d", station) for station in shared)
    lasting = min(old.last - old.first, new.last - new.first) >= DAY
    alike = shorter <= longer and new.last - old.first >= DAY
    return alike or (sites_sharing == 1 and (serial_numbers or lasting))
