"""Real sockets and processes, all on loopback."""

import logging
import time
from pathlib import Path

import pytest
import yaml
from examples import crashes
from helpers import events

from dopd_torch import InputError
from dopd_torch.agents import peers
from dopd_torch.agents.link import Link


def files(names, folder="keys"):
    ports = crashes.free_ports(len(names))
    listed = [f"{name}=127.0.0.1:{port}" for name, port in zip(names, ports, strict=True)]
    return peers.write_peer_files(Path(folder), listed)


def eventually(attempt):
    deadline = time.monotonic() + 20
    while not (found := attempt()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def passed(sender, receiver, message=b"hello"):
    return eventually(lambda: sender.send({receiver.name: message}) or receiver.receive())[0]


def test_an_unlisted_key_gets_nothing_in_or_out(caplog):
    caplog.set_level(logging.INFO)
    own, friend = files(["a", "b"])
    # It knows a's public key, goes by b's name, and listens at b's address.
    stolen = yaml.safe_load(files(["a", "b"], "other")[1].read_text())
    impostor = Path("other/b.yaml")
    impostor.write_text(
        yaml.safe_dump(yaml.safe_load(friend.read_text()) | {"private_key": stolen["private_key"]})
    )
    with Link(own) as a:
        with Link(impostor) as false_b:

            def both_have_failed():
                a.send({"b": b"secret"})
                false_b.send({"a": b"lie"})
                assert a.receive() == false_b.receive() == []
                return "a refused the key" in caplog.text and "a to b: the handshake" in caplog.text

            eventually(both_have_failed)
            assert "a to b: connected" not in caplog.text
        with Link(friend) as b:
            assert (passed(a, b), passed(b, a)) == (("a", b"hello"), ("b", b"hello"))


def test_it_reconnects_and_queues_little_for_a_peer_that_is_away():
    own, other = files(["a", "007"])
    with Link(own) as a:
        with Link(other) as b:
            assert passed(b, a) == ("007", b"hello")
            passed(a, b)
        for _ in range(2000):
            a.send({"007": b"stale"})
        with Link(other) as b:
            heard = []
            eventually(lambda: heard.append(passed(a, b, b"new")) or ("a", b"new") in heard)
            assert len(heard) < 20
            a.remove_neighbour("007")
            b.send({"a": b"late"})
            assert a.receive() == a.neighbours == []


def test_the_command_writes_private_files_for_loopback_and_overwrites_none(capsys):
    peers.main(["keys", "a", "b", "c"])
    stored = yaml.safe_load(Path("keys/a.yaml").read_text())
    assert (stored["listen"], list(stored["neighbours"])) == ("127.0.0.1:5600", ["b", "c"])
    assert Path("keys/a.yaml").stat().st_mode & 0o777 == 0o600
    assert stored["private_key"] not in Path("keys/b.yaml").read_text()
    for arguments, message in [
        (["keys", "d", "a"], "exists"),
        (["new", "../a", "b"], "letters"),
        (["new", "a=127.0.0.1:1", "b"], "every peer"),
        (["new", "a=x", "b=y"], "host:port"),
    ]:
        with pytest.raises(SystemExit):
            peers.main(arguments)
        assert message in capsys.readouterr().err
    assert sorted(map(str, Path().glob("*/*"))) == [f"keys/{name}.yaml" for name in "abc"]


def test_bad_files_and_a_used_port_are_refused():
    own, other = files(["a", "b"])
    with Link(own), pytest.raises(InputError, match="cannot listen"):
        Link(own)
    own.chmod(0o644)
    other.write_text("name: b")
    for path, message in (own, "chmod 600"), (other, "not a peer file"), ("none", "cannot read"):
        with pytest.raises(InputError, match=message):
            Link(path)


@pytest.mark.draws
def test_processes_recover_from_a_kill_and_a_restart(tmp_path):
    crashes.main(tmp_path, agents=3, killed=1, linger=0.3)
    errors, counts = (events(tmp_path).Scalars(f"recovery/{tag}") for tag in ("error", "agents"))
    ends = [k for k in range(1, len(counts)) if counts[k].value != counts[k - 1].value]
    assert [counts[k].value for k in ends] == [2, 3]
    assert all(errors[k - 1].value < 1e-3 < errors[k].value for k in ends)
    assert errors[-1].value < 1e-3
    assert "lost agent0" in (tmp_path / "peers" / "agent1.log").read_text()
    assert (tmp_path / "recovery.png").exists()
