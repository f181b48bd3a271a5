"""One site's sessions, from a log that may hold several."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from dopd_torch.errors import InputError
from dopd_torch.readers import Sessions
from dopd_torch.readers.messages import counted, quoted
from dopd_torch.readers.tables.header import words

_MOST_LISTED = 12


def at_site(log: Sessions, site: str | None, notes: list[str]) -> Sessions:
    """The sessions of the site that is named; or all, with a note if they are of several."""
    counts = Counter(filter(None, log.site))
    if site is None:
        if len(counts) > 1:
            notes.append(
                f"The log holds {len(counts):,} sites, and all are put behind one limit: "
                f"{_choices(counts)}."
            )
        return log
    if not counts:
        raise InputError("the log names no site; leave out problem.site, or head its column site")
    # An id is taken as typed. A long name may be given in part, and in any case or punctuation.
    found = (
        [name for name in counts if name == site]
        or [name for name in counts if words(name) == words(site)]
        or [name for name in counts if f" {words(site)} " in f" {words(name)} "]
    )
    if len(found) != 1:
        cause = f"fits {len(found):,} sites" if found else "is not among the log's sites"
        choices = _choices(Counter({name: counts[name] for name in found or counts}))
        raise InputError(f"problem.site={quoted(site)} {cause}: {choices}")
    if found[0] != site:
        notes.append(f"Took the site {quoted(found[0], 80)}.")
    if unknown := log.site.count(""):
        notes.append(f"Left out {counted(unknown, 'session')} with no site.")
    own = np.flatnonzero([name == found[0] for name in log.site])
    arrays = {k: getattr(log, k)[own] for k in ("row", "arrival", "departure", "energy", "power")}
    return replace(log, charger=[log.charger[k] for k in own], site=found * len(own), **arrays)


def _choices(counts: Counter[str]) -> str:
    busiest = counts.most_common(_MOST_LISTED)
    listed = ", ".join(f"{quoted(name, 60)} ({counted(n, 'session')})" for name, n in busiest)
    more = f" and {len(counts) - len(busiest):,} more" if len(counts) > len(busiest) else ""
    example = busiest[0][0]
    if not re.fullmatch(r"[\w.-]+", example):  # This form needs no quotes in any shell.
        example = words(example).replace(" ", "-")
    return f"{listed}{more}; choose one, as in problem.site={example}"
