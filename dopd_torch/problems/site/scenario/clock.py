"""Slots of equal length, on a log's own clock."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from dopd_torch.errors import InputError
from dopd_torch.problems.base import Integers
from dopd_torch.readers.times.zones import DAY, HOUR, Seconds, offsets_at

_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True)
class Clock:
    """Times are seconds since 1970: in UTC if there is a zone, and else as the log has them."""

    origin: float  # When slot 0 starts.
    slot_seconds: int
    zone: tzinfo | None

    @property
    def slot_hours(self) -> float:
        return self.slot_seconds / HOUR

    @property
    def slots_a_day(self) -> int:
        return DAY // self.slot_seconds

    def start(self, slots: Integers) -> Seconds:
        return self.origin + slots * float(self.slot_seconds)

    def on_the_wall(self, times: Seconds) -> Seconds:
        return times if self.zone is None else times + offsets_at(self.zone, times)

    def label(self, slot: int) -> str:
        return shown(self.origin + slot * self.slot_seconds, self.zone).isoformat()


def shown(time: float, zone: tzinfo | None) -> datetime:
    moment = _EPOCH + timedelta(seconds=float(time))
    return moment if zone is None else moment.replace(tzinfo=UTC).astimezone(zone)


def seconds(moment: datetime) -> float:
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()


def midnight(moment: datetime) -> datetime:
    return moment.replace(hour=0, minute=0, second=0, microsecond=0)


def read_start(text: str, zone: tzinfo | None) -> datetime:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        moment = None
    if moment is None or not 1900 < moment.year < 9000:
        raise InputError(f"problem.start is {text!r}; write a date such as 2024-03-14")
    if moment.tzinfo is None:
        return moment.replace(tzinfo=zone)
    if zone is None:
        raise InputError(
            "problem.start has an offset from UTC, and the log's times have none; "
            "leave it out, or name the log's clock with problem.zone"
        )
    return moment.astimezone(zone)
