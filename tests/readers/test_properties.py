"""Whatever the bytes, a reader gives a sound result or a one-line InputError."""

import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_matpower import CASE, IN_KW
from test_mesh_json import ETX, meshviewer

from dopd_torch.errors import InputError
from dopd_torch.readers import (
    SLOT_HOURS,
    SLOTS,
    read_case,
    read_links,
    read_series,
    read_sessions,
    read_vehicles,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SAMPLES = {
    read_links: "date,time,src,dst,pdr\n2018-01-11,16:32,0,a,0.9\n2018-01-12,9:00,a,0,1\n",
    read_vehicles: "id,energy,power,first,last\nvan,6.5,3.7,0,11\ncar,2,6,23,23\n",
    read_series: "date,hour,zone,mw\n"
    + "".join(f"3/10/2024,{hour},{zone},4.5\n" for hour in (1, 2, 4) for zone in "ab"),
    read_sessions: "site,charger,start,end,meterStart,meterStop,kw\n"
    "x,a,2024-03-04 08:00Z,2024-03-04 12:00Z,0,9000,7\ny,a,4/3/24 22:00,5/3/24 6:00,5,7005,11\n",
    read_case: CASE + IN_KW + "k = 2;\nif k > 1\nmpc.gen(1, 9) = -k^2 + 99;\nelse\nend\n",
}
FRAGMENTS = st.one_of(
    st.binary(max_size=3),
    st.sampled_from([bytes([char]) for char in b"\n\r\t ,;.'\"%#[](){}=-01249"]),
    st.sampled_from(b"Inf -Inf NaN 1e308 1e999 1e-320 -1 1,000 ... %{ kWh \xc2\xb2".split()),
)


def check(reader, path, content):
    path.write_bytes(content)
    try:
        result = reader(path)
    except InputError as error:
        assert str(error).startswith(str(path))
        assert str(error).isprintable()
        return
    fields = (
        vars(result) | {"position": None} | ({"power": None} if reader is read_sessions else {})
    )
    arrays = [value for value in fields.values() if isinstance(value, np.ndarray)]
    assert all(len(array) == len(arrays[0]) > 0 and np.isfinite(array).all() for array in arrays)
    if reader is read_links:
        assert ((result.pdr >= 0) & (result.pdr <= 1) & (result.src != result.dst)).all()
        assert {*result.src, *result.dst} <= set(range(len(set(result.ids))))
        assert content.lstrip()[:1] in b"{[" or len({*result.src, *result.dst}) == len(result.ids)
    elif reader is read_vehicles:
        assert ((result.first >= 0) & (result.first <= result.last) & (result.last < SLOTS)).all()
        assert (result.energy <= result.power * (result.last - result.first + 1) * SLOT_HOURS).all()
    elif reader is read_series:
        assert (np.diff(result.time).astype(int) == result.step_seconds).all()
        assert result.values.shape == (len(result.time), len(result.names))
        assert result.filled.mean() < 0.5 or any("not rely" in note for note in result.notes)
    elif reader is read_sessions:
        assert ((result.departure > result.arrival) & (result.energy >= 0)).all()
        assert len(result.charger) == len(result.site) == len(result.row)
    else:
        assert (result.lower <= result.upper).all()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("readers") / "input"


@pytest.mark.parametrize("reader", SAMPLES)
@given(start=st.sampled_from([b"", b"\x1f\x8b\x08", b"\xff\xfe"]), rest=st.binary())
def test_any_bytes(reader, path, start, rest):
    check(reader, path, start + rest)


@pytest.mark.parametrize("reader", SAMPLES)
@settings(max_examples=200)
@given(data=st.data())
def test_damaged_files(reader, path, data):
    tokens = re.findall(rb"[\w.]+|\W", SAMPLES[reader].encode())
    edits = st.tuples(st.sampled_from(range(len(tokens))), FRAGMENTS, st.booleans())
    for position, fragment, keep in data.draw(st.lists(edits, max_size=3)):
        tokens[position] = tokens[position] * keep + fragment
    check(reader, path, b"".join(tokens))


KEYS = "id node_id nodes links source target cost tq source_tq metric protocol type location x y"
KEYS += " lq nlq topology mid hna aliases neighbors neighbor latlng value hostname gateway_nexthop"
VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-1, 300) | st.sampled_from(["a", "vpn"]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(KEYS.split()), inner, max_size=2)
    ),
    max_leaves=3,
)


@settings(max_examples=200)
@given(data=st.data(), mesh=st.sampled_from([ETX, meshviewer(0.8, 0.4)]))
def test_any_value_in_a_mesh(path, data, mesh):
    mesh = json.loads(json.dumps(mesh))
    records = [mesh, *mesh["nodes"], *mesh["links"]]
    edits = st.tuples(st.sampled_from(range(len(records))), st.sampled_from(KEYS.split()), VALUES)
    for place, key, value in data.draw(st.lists(edits, max_size=4)):
        records[place][key] = value
    check(read_links, path, json.dumps(mesh).encode())
