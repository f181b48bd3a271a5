"""Which columns of a series are wanted: by the user's names, or by what the headings settle."""

import re
from collections.abc import Callable, Sequence

from dopd_torch.readers.messages import Refusal, listed, quoted
from dopd_torch.readers.series.columns import LOAD, Source
from dopd_torch.readers.tables.header import simplified, words

_FORECAST = re.compile(r"forecast|prevision|prognos|predict|fcst|scheduled|^f\d+$|^(?:df|da)$")
_AHEAD = re.compile(r"\b(?:day|hour|week) ?ahead\b")
_PRICE = re.compile(r"price|prix|preis|precio|tariff|lb?mp|rrp|\b(?:prc|spp)\b")
_WHOLE_PRICE = re.compile(r"\b(?:total|lb?mp|rrp|locational)\b")
_PART_OF_PRICE = re.compile(r"cong|loss|ghg|component|\b(?:energy|ene|mc[cel])\b")
_OTHER_LOAD = re.compile(r"pump|storage|speicher|residual|\bnet\b|factor|response|shed")
_AREA = re.compile(r"(?:area |zone |region )?\d+(?: [kmg]wh?)?")


def choose(
    sources: list[Source], wanted: str | Sequence[str] | None, holds: str | None
) -> list[Source]:
    """The columns that are named, or else all but forecasts."""
    notes = sources[0].column.notes
    if wanted is None:
        actual = [source for source in sources if not _is_forecast(source)]
        if actual and (others := [source.name for source in sources if _is_forecast(source)]):
            notes.append(f"Left out the forecasts in {listed(others)}, for the actual values.")
        return _narrowed(actual or sources, holds)
    names = [wanted] if isinstance(wanted, str | int) else wanted
    found = [source for name in names for source in _named(sources, str(name), holds)]
    if not found:
        raise Refusal("no column was asked for", "name one, or leave the option out")
    return list(dict.fromkeys(found))


def _narrowed(sources: list[Source], holds: str | None) -> list[Source]:
    """Narrows the choice by one test after another, and passes over a test that none meets."""
    tests: dict[str, list[Callable[[Source], object]]] = {
        "load": [lambda s: not s.is_rate, _is_load],
        "price": [
            lambda s: s.is_rate or _PRICE.search(s.about),
            lambda s: _PRICE.search(s.about) or re.search("[$€£]", s.unit),
            lambda s: _WHOLE_PRICE.search(s.about) and not _PART_OF_PRICE.search(s.about),
        ],
    }
    kept = sources
    for test in tests[holds] if holds else []:
        kept = list(filter(test, kept)) or kept
    if len(kept) < len(sources):
        names = listed([source.name for source in kept])
        note = f"Of {len(sources):,} columns, the headings point to {names} for the {holds}."
        sources[0].column.notes.append(note)
    return kept


def _is_load(source: Source) -> bool:
    is_named = LOAD.search(source.about) and not _OTHER_LOAD.search(source.about)
    return bool(is_named or _AREA.fullmatch(source.about))


def _is_forecast(source: Source) -> bool:
    texts = [source.column.heading, *map(words, source.labels)]
    # A day-ahead price is a price that is paid.
    ahead = not source.is_rate and any(map(_AHEAD.search, texts))
    return ahead or any(map(_FORECAST.search, texts))


def _named(sources: list[Source], wanted: str, holds: str | None) -> list[Source]:
    """By the whole name, by heading or label, by that without its unit, or by a part of it."""

    def plain(text: str) -> str:
        return simplified(words(text))

    def bare(source: Source) -> str:
        unit = r"[(\[][^)\]]*|[ _][kmg]wh?$"
        return plain(re.sub(unit, "", source.column.name, count=1, flags=re.I))

    def is_label(source: Source) -> bool:
        return target in map(plain, (" ".join(source.labels), *source.labels))

    target, parts = plain(wanted), set(words(wanted).split())
    for matches in (
        lambda source: source.name == wanted,
        lambda source: is_label(source) or target in map(plain, (source.name, source.column.name)),
        lambda source: target == bare(source),
        lambda source: parts <= set(words(f"{source.name} {source.column.name}").split()),
        lambda source: target in plain(source.name) and not target.isdigit(),
    ):
        if not (found := list(filter(matches, sources)) if target else []):
            continue
        found = _narrowed([source for source in found if not _is_forecast(source)] or found, holds)
        if len({source.column for source in found}) > 1 and not all(map(is_label, found)):
            names = [source.name for source in found]
            fix = "give the whole heading" if len(set(names)) > 1 else "rename all but one of them"
            raise Refusal(f"{quoted(wanted)} could be {listed(names)}", fix)
        return found
    fix = f"choose among {listed([source.name for source in sources], 12)}"
    raise Refusal(f"no column of values is named {quoted(wanted)}", fix)
