import gzip

import numpy as np
import pytest

from dopd_torch.errors import InputError
from dopd_torch.readers import find_id, read_links
from dopd_torch.readers.tables import text

CLEAN = "src,dst,pdr\nKüche,2,0.95\n2,10,0.5\n2,10,1\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "links.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_links(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
        *(CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\n\n", ",,\n,,,,\n"]),
        *(CLEAN.replace(",", delimiter) for delimiter in [";", "\t", "|", "  ", " , "]),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        CLEAN.encode() + b"# caf\xe9\n",
        CLEAN.replace(",", ";").replace(".", ","),
        '{"site": "roof"},,\n"src","dst","pdr",\n"Küche",2,0.95,\n"2",10,0.5,\n"2",10,1,\n',
        '{\n "site": "roof"\n}\n' + CLEAN,
        "# " + CLEAN.replace(",", " "),
        f'PDR from src to dst\n"Site" 3\n\n{CLEAN}# a "remark, too\nEnd of report\n',
        'To,"Packet\nDelivery Ratio", FROM \n2,"0,950" ,Küche\n10,.5,2\n10,"1,000",2\n',
        "Source ID,Target ID,PDR (%)\nKüche,2,95\n2,10,50\n2,10,100\n",
        "src,dst,pdr\n,,%\nKüche,2,95\n2,10,50\n2,10,100\n",
        "src,dst,pdr\nKüche,2,95\n2,10,50\nsrc,dst,pdr\n2,10,100\n",
        "src,dst,pdr\nKüche,2,95 %\n2,10,0.5\n2,10,100%\n",
        ",src,dst,pdr,remark\n0,\xa0Küche,2,9.5E-1\n1,2.0,10,0.5,wet\n2,2.0,10,1\n",
    ],
)
def test_every_spelling_gives_the_clean_table(read, content):
    links = read(content)
    assert links.ids == ["2", "10", "Küche"]
    assert (links.src.tolist(), links.dst.tolist()) == ([2, 0, 0], [0, 1, 1])
    assert links.pdr == pytest.approx([0.95, 0.5, 1])
    assert links.time is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (" \n", "empty"),
        (b"PK\x03\x04", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip data is damaged"),
        ("0,1,0.5\n", "line 1: found no header"),
        ("Site 3\n\nrx;a;0,5\nb;a;0,5\n", "line 3: found no header .* src;dst;pdr"),
        ("a,b,quality\nrx,tx,0.5\n", "line 1: the header 'a,b,quality' has no src or dst or pdr"),
        ("From the roof, 2024\nvon;nach;Güte\nto;1;0,5\n", "line 2: the header 'von;nach;Güte'"),
        ('{"a": 1, "b": 2}\nu\tv\tpdr\n0\t1\t1\n', "line 2: .* has no src or dst column"),
        ("src,dst,11,12\n0,1,1,1\n", "line 1: the header 'src,dst,11,12' has no pdr"),
        ('{"site": "roof"}\n0,1,0.5\n', "line 2: found no header"),
        ("src:dst:pdr\n0:1:1\n", "nor any cells between commas"),
        ("x," * 10_000 + "src,dst,pdr\n", "header is over the limit"),
        ("src,dst,pdr\na;b;90%\n", "line 2: every line .* with ',' between cells"),
        ("src,dst,pdr\nNA,b,1\n", "a blank src or dst; .* not named like NA"),
        ('[\n  {"a": 1},\n  {"a": 2}\n]', "JSON"),
        ("<!DOCTYPE html>\n<html>", "web page"),
        (CLEAN + "\0\0", "line 5: a zero byte.* remove"),
        ("title\nsrc,dst,rssi\n0,1,-70\n", "line 2: .* no pdr column"),
        ("source,from,dst,pdr\n0,1,2,1\n", "line 1: 'source' and 'from'"),
        ("src,dst,pdr\n", "no rows"),
        ("src,dst,pdr\n0,0,1\n", "no row is a measured link"),
        (CLEAN + "0,1,0,5\n", "line 5: 4 cells .* decimal commas"),
        ("src,dst,pdr,\n0,1,0,5\n", "line 2: 4 cells"),
        (CLEAN + "0,1\n", "line 5: 2 cells"),
        (CLEAN + "0;1;0.5\n", "line 5: 1 cell "),
        (CLEAN + '0,"1,1\n1,0,1\n', "line 5: a quote"),
        (CLEAN + "0,1,good\n", "line 5: pdr 'good' is not a number"),
        (CLEAN + "0,1,-0.1\n", "line 5: .* out of range"),
        (CLEAN + "0,1,80\n", "line 5: pdr '80' is out of range"),
        (CLEAN.replace("pdr", "pdr %"), "line 2: .* looks like a fraction"),
        (CLEAN + "0" * 300 + ",1,1\n", "line 5: .* over 256 characters"),
    ],
)
def test_refusals_name_the_file_line_and_cause(read, content, message):
    with pytest.raises(InputError, match=rf"links\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(("good", "bad"), [("90", "120"), ("0.9", "90"), ("0.9", "-1")])
def test_a_few_impossible_rows_are_skipped_and_many_refused(read, good, bad):
    table = "src,dst,pdr\n" + f"1,0,{good}\n" * 18
    links = read(table + f"7,0,{bad}\n" * 2)
    assert (links.ids, links.pdr.tolist()) == (["0", "1"], [0.9] * 18)
    assert links.notes[0].startswith("Skipped 2 rows with a pdr outside")
    assert f"'{bad}' in line 20" in links.notes[0]
    with pytest.raises(InputError, match=r"line 20: .* in 3 of 21 rows; .* remove those rows"):
        read(table + f"7,0,{bad}\n" * 3)


@pytest.mark.parametrize("cell", ["n/a", "#REF!"])
def test_a_spreadsheets_error_is_no_node(read, cell):
    assert read(f"{CLEAN}2,{cell},1\n").ids == ["2", "10", "Küche"]


def test_ratios_that_are_all_tiny_are_noted(read):
    links = read("src,dst,pdr\n1,0,0.004\n0,1,0.009\n")
    assert links.pdr.tolist() == [0.004, 0.009]
    assert "only 0.9% of its packets; if 90% is meant" in links.notes[0]


@pytest.mark.parametrize(
    ("first", "second", "alike"),
    [
        ("hall", "hall.", True),
        ("gw1", "\uff47\uff57\uff11", True),
        ("12", "\uff11\uff12", True),
        ("node 7", "Node_07", True),
        ("Küche", "Kuche", True),
        ("7", "007", True),
        ("120", "1.20E+02", True),
        ("10.1.11.1", "10.11.1.1", False),
        ("1.1", "11", False),
        ("-3", "3", False),
        ("n10", "n100", False),
    ],
)
def test_ids_that_look_alike_stay_apart_and_are_named(read, first, second, alike):
    links = read(f"src,dst,pdr\n{first},{second},1\n")
    assert set(links.ids) == {first, second}
    assert [repr(first) in note and repr(second) in note for note in links.notes] == [True] * alike


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_links(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_links(tmp_path)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_LINES", "MAX_LINE_LENGTH"])
def test_limits_apply_after_unpacking(read, monkeypatch, limit):
    monkeypatch.setattr(text, limit, 500)
    with pytest.raises(InputError, match="over the limit"):
        read(gzip.compress((CLEAN + "\n" * 600 + " " * 600).encode()))


def test_k7_says_what_was_skipped_and_clipped(read):
    links = read(
        '{"node_count": 9, "channels": [11, 12]}\n'
        "datetime,channel,dst,pdr,src\n"
        "2018-03-30_16.16.42,[11;12],1,1.02,0\n"
        "2018-03-30T16:16:32.5,,0,0.25,1\n"
        "2018-03-30 16:16:32,11-25,,0.5,7\n"
        "2018-03-30 16:16:32,11.0,8,0.5,8\n"
        "never,[11],9,,0\n"
    )
    assert links.ids == ["0", "1"]
    assert (links.pdr.tolist(), links.time.tolist()) == ([1, 0.25], [9.5, 0])
    assert links.notes == [
        "Skipped 1 row with a blank src or dst (first: line 5).",
        "Skipped 1 row with the same src and dst (first: line 6).",
        "Skipped 1 row with no pdr (first: line 7).",
        "Clipped 1 pdr value to 1 (largest: 1.02).",
    ]


@pytest.mark.parametrize(
    ("heading", "first", "second", "gap"),
    [
        ("time", "3", "5,5", 2.5),
        ("Time (ms)", "0", "250", 0.25),
        ("timestamp", "1515688342000", "1515688343000", 1),
        ("datetime", "43111.5", "43112", 43_200),
        ("time", "2018-01-01T00:00:00Z", "2018-01-01T02:00:00+01:00", 3600),
        ("time", "1/12/2018 11:00 PM", "1/13/2018 12:00 AM", 3600),
        ("date", "01.02.2018", "02.02.2018", 86_400),
        ("date", "31-Jan-18", "February 1, 2018 00:01", 86_460),
        ("date;time", "2018-01-01;23:59", "2018-01-02;0:01", 120),
        ("time", "9:00:00", "10:00:00", 3600),
        ("date", "01/02/2018", "02/02/2018", None),
        ("time", "23:00", "01:00", None),
        ("time", "2018-01-01T00:00Z", "2018-01-01T00:00", None),
        ("time", "1", "", None),
    ],
)
def test_times(read, heading, first, second, gap):
    links = read(f"{heading};src;dst;pdr\n{first};0;1;1\n{second};1;0;1\n")
    if gap is None:
        assert links.time is None
        assert "time column" in links.notes[0]
    else:
        assert links.time == pytest.approx([0, gap])


def test_ids_keep_their_text_in_natural_order(read):
    links = read("src,dst,pdr\nn10,n2,1\n1.10,1.1,1\n007,-3,1\n")
    assert links.ids == ["-3", "1.1", "1.10", "007", "n2", "n10"]


@pytest.mark.parametrize(
    ("wanted", "index"),
    [
        ("0", 0),
        ("7", 1),
        ("1.10", 3),
        ("1.100", None),
        ("00:17:0D:00:00:38:00:6A", 4),
        ("00170d000038006a", 4),
        ("gw", 5),
        ("8", None),
        ("07", None),
    ],
)
def test_find_id(wanted, index):
    assert find_id(["0.0", "007", "1.1", "1.10", "00-17-0d-00-00-38-00-6a", "gw"], wanted) == index


def test_grenoble(shared_data):
    links = read_links(shared_data / "k7" / "grenoble.k7.gz")
    assert links.ids == [str(node) for node in range(50)]
    assert (len(links.pdr), len(np.unique(links.src * 50 + links.dst))) == (108_659, 477)
    assert links.time.max() / 3600 == pytest.approx(48, abs=0.5)
    assert links.notes == []


@pytest.mark.parametrize(
    ("name", "nodes", "first_pdr", "note"),
    [
        ("grenoble_macs.k7", 50, 0.999, "Clipped 12 "),
        ("evalab_2017.csv.gz", 34, 0.8958, "Rescaled 9,422 "),
    ],
)
def test_older_k7_dialects(shared_data, name, nodes, first_pdr, note):
    links = read_links(shared_data / "k7" / name)
    assert (len(links.ids), links.pdr[0]) == (nodes, pytest.approx(first_pdr))
    assert links.time is not None
    assert links.notes[0].startswith(note)
