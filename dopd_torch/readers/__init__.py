"""Users' files as NumPy arrays. A file that cannot be read for certain raises `InputError`."""

from dopd_torch.readers.charging.sessions import Sessions, read_sessions
from dopd_torch.readers.charging.vehicles import SLOT_HOURS, SLOTS, Fleet, read_vehicles
from dopd_torch.readers.matpower.case import PowerCase, read_case
from dopd_torch.readers.meshes.ids import find_id
from dopd_torch.readers.meshes.link_table import LinkTable
from dopd_torch.readers.meshes.links import read_links
from dopd_torch.readers.series.reader import Series, read_series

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
