"""Users' files as NumPy arrays. A file that cannot be read for certain raises `InputError`."""

from dopd_torch.readers.ids import find_id
from dopd_torch.readers.link_table import LinkTable
from dopd_torch.readers.links import read_links
from dopd_torch.readers.matpower import PowerCase, read_case
from dopd_torch.readers.series import Series, read_series
from dopd_torch.readers.sessions import Sessions, read_sessions
from dopd_torch.readers.vehicles import SLOT_HOURS, SLOTS, Fleet, read_vehicles

__all__ = [
    "SLOTS",
    "SLOT_HOURS",
    "Fleet",
    "LinkTable",
    "PowerCase",
    "Series",
    "Sessions",
    "find_id",
    "read_case",
    "read_links",
    "read_series",
    "read_sessions",
    "read_vehicles",
]
