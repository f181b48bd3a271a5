"""What the headings of a charging log mean, in English, French, German and a few others."""

import re
from functools import lru_cache

from dopd_torch.readers.tables.header import words
from dopd_torch.readers.tables.table import Column
from dopd_torch.readers.times.stamps import ZONE_HEADING

# Words that change no heading's meaning.
_FILLER = re.compile(
    r"\b(?:de|du|d|l|la|le|of|the|in(?= (?:k?wh?|h|hours|min|minutes|s|seconds)$)|en|at|on|utc|gmt|"
    r"local|[pmce][sd]?t|ces?t|pacific|hh|mm|ss|yyyy|dd|session|transaction|event|ev|totale?)\b"
)
_WHEN = r"(?:date|time|stamp|day|heure|datum|zeit|uhrzeit|punkt|ts|dt|horodatage|fecha|hora|et)*"
_CHARGE = r"(?:re)?(?:charg(?:e|ing)|lade|ladevorgangs?)?"
_ENERGY_UNIT = r"(?:[km]?wh)*"
_TIME_UNIT = r"(?:h|hrs?|hours?|heures?|mins?|minutes?|s|secs?|seconde?s?|ms|days?)?"
_ID = r"(?:id|name|no|nr|number|code|ref|identifier|nom|numero|identifiant)?"


def _moment(names: str) -> str:
    return f"{_WHEN}(?:{names}){_WHEN}"


def _charge_moment(names: str) -> str:
    return f"{_WHEN}{_CHARGE}(?:{names}){_CHARGE}{_WHEN}"


def _loosely(names: str) -> str:
    """Any heading with such a word, unless it is about a wish, a car, a bill or a meter."""
    others = (
        "estim|expect|plan|request|requir|need|demand|reserv|user|driver|batter|capacit|soc|sav|"
        "meter|price|cost|fee|tari|per|max|cumul|zone|idle|done|peak|solar|charg|"
        "zahler|compteur|reading|register|lifetime|preis|prix|kosten|co2"
    )
    return f"(?!.*(?:{others})).*(?:{names}).*"


def _reading(names: str) -> str:
    """A word for a meter or its value, and one of `names`, in any order."""
    meter = (
        "meter|reading|register|counter|value|zahler|stand|compteur|index|contatore|contador|"
        "waarde|energy|energie|[km]?wh"
    )
    return f"(?=.*(?:{meter}))(?:{meter})*(?:{names})(?:{meter})*"


# The patterns of each role, best first. Plugging in and out beats the start and end of charging.
_ROLES = {
    "arrival": [
        _moment(
            "arriv(?:al|e|ed|ee)|(?:start)?plug(?:ged)?in|connect(?:ion|ed)?(?:start)?|connexion|"
            "branchement|ankunft|parkstart"
        ),
        _moment("start(?:ed)?|begin|debut|demarrage|beginn|gestartet|inicio|from|von"),
        _charge_moment("start(?:ed)?|begin|debut|demarrage|beginn"),
        _loosely("arriv|start|begin|plugin|debut"),
        _moment("created|"),
    ],
    "departure": [
        _moment(
            "depart(?:ure|ed)?|(?:end)?plug(?:ged)?out|unplug(?:ged)?|disconnect(?:ion|ed)?|"
            "connect(?:ion)?end|deconnexion|debranchement|abfahrt|parkend|leave"
        ),
        _moment("end(?:ed)?|stop(?:ped)?|finish(?:ed)?|fin|ende|beendet|to|until|bis"),
        _loosely("depart|unplug|plugout|disconnect|stop|(?:^|date|time)end|end(?:date|time)"),
    ],
    "charged": [_charge_moment("end(?:ed)?|stop(?:ped)?|fin|ende|done")],
    "stay": [
        "(?:plug(?:ged)?(?:in)?|connect(?:ed|ion)|dwell|park(?:ed|ing)?|stay|sojourn)"
        f"(?:time|duration)?{_TIME_UNIT}|(?:standzeit|duree(?:connexion|branchement)){_TIME_UNIT}",
        f"(?:duration|duree|dauer|duracion|length){_TIME_UNIT}",
    ],
    "charging": [f"{_CHARGE}(?:time|duration|duree|dauer|temps){_CHARGE}{_TIME_UNIT}"],
    "delivered": [
        f"(?:energy)?{_ENERGY_UNIT}(?:delivered|supplied|consumed|charged|dispensed|used)"
        f"(?:energy)?{_ENERGY_UNIT}",
        f"{_CHARGE}(?:el|energy|energie|energia|consum(?:ption)?|consommation|verbrauch|usage|"
        f"energiemenge|menge)(?:consumption|consommee|delivree|fournie|{_CHARGE}){_ENERGY_UNIT}",
        f"(?:{_CHARGE}|volume|quantity|amount)[km]?wh|(?:demand|volume){_ENERGY_UNIT}",
        _loosely("kwh|wh$"),
    ],
    "requested": [
        rf"userinputs|(?:userinputs?)?\d*(?:energy|energie)?{_ENERGY_UNIT}"
        rf"(?:requested|required|needed|need|request|demandee)(?:energy)?{_ENERGY_UNIT}\d*"
    ],
    "meter start": [_reading("start|beginn?|anfangs?|debut|ini[cz]io|initial|first|before|alt")],
    "meter stop": [_reading("stop|ende?|eind|fin|final|fine|last|after|neu")],
    "power": [
        "(?:charger|station|evse|connector|port|rated|nominal)(?:max)?(?:power|rating|kw)(?:k?w)?|"
        "powerlimit(?:k?w)?",
        f"(?:max(?:imum)?|peak)?{_CHARGE}(?:power|puissance|leistung|pmax)"
        f"(?:max(?:imale)?|nominale)?(?:k?w)?|max{_CHARGE}(?:rate)?k?w|kw",
    ],
    "station": [
        f"{_ID}(?:charger|charg(?:e|ing)(?:point|box|station)|cp|station|borne(?:recharge)?|"
        f"ladestation|ladesaule|wallbox|pdc|point(?:re)?charge){_ID}",
        f"(?:evse|ladepunkt|loadpoint|space|device|unit|pile){_ID}",
    ],
    "port": [
        f"{_ID}(?:port|connector|connecteur|socket|outlet|plug|prise(?:courant)?|anschluss)"
        f"(?:borne)?{_ID}"
    ],
    "site": [f"(?:site|garage|location|standort){_ID}"],
}
_PATTERNS = {role: [re.compile(text) for text in texts] for role, texts in _ROLES.items()}
LOOSE_ENERGY = len(_ROLES["delivered"]) - 1  # the rank of a heading that merely has kWh in it


@lru_cache(maxsize=2**14)
def rank(heading: str, role: str) -> int | None:
    """0 for the likeliest headings of a role, and None for others."""
    if len(heading) > 100 or re.search("[;\t|]", heading):  # a row, split by another delimiter
        return None
    text = _FILLER.sub("", words(heading)).replace(" ", "")
    text = re.sub("^(?:session|transaction|total)|total$", "", text)
    ranks = (k for k, pattern in enumerate(_PATTERNS[role]) if text and pattern.fullmatch(text))
    return next(ranks, None)


def has_role(heading: str) -> bool:
    """Other columns are never kept, and so nothing about drivers is."""
    return any(rank(heading, role) is not None for role in _ROLES) or bool(
        ZONE_HEADING.search(words(heading))
    )


def ranked_groups(columns: list[Column], role: str) -> list[list[Column]]:
    """The columns of each rank, best first."""
    ranks = [rank(column.name, role) for column in columns]
    return [
        [column for column, own in zip(columns, ranks, strict=True) if own == wanted]
        for wanted in sorted({own for own in ranks if own is not None})
    ]


def candidates(columns: list[Column], role: str) -> list[Column]:
    return [column for group in ranked_groups(columns, role) for column in group]
