"""Carries an agent's messages over ZeroMQ, encrypted, and only between listed keys."""

import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from dopd_torch.agents.messages import MOST_BYTES
from dopd_torch.agents.peers import Peer, read_peer_file
from dopd_torch.errors import InputError

try:
    import zmq
    from zmq.auth.thread import ThreadAuthenticator
    from zmq.utils.monitor import recv_monitor_message
except ImportError:
    raise ImportError("a Link needs pyzmq; install it with pip install pyzmq") from None

_log = logging.getLogger("dopd_torch.agents")
_QUEUED = 8  # Messages at each end of a connection. Only the newest matters, so few need wait.
_MOST_READ = 256  # In one call, so that a neighbour that floods us cannot hold up the steps.
_MOST_REFUSALS = 100  # Keys whose refusal is logged.
_EVENTS: dict[int, str] = {
    zmq.EVENT_HANDSHAKE_SUCCEEDED: "connected",
    zmq.EVENT_DISCONNECTED: "the connection broke; trying again",
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "it does not list our key",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "its key is not the one that we list",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "the handshake failed; check its key and address",
}


class Link(AbstractContextManager["Link"]):
    """One peer's sockets, from its file as `dopd-keys` writes it. No method waits."""

    def __init__(self, peer_file: str | Path) -> None:
        self.name, secret, address, peers = read_peer_file(Path(peer_file))
        self._secret, self._names = secret.encode(), dict[str, str]()
        self._out: dict[str, tuple[zmq.Socket, zmq.Socket]] = {}  # Each with its monitor.
        self._news: dict[str, str] = {}
        self._refused: set[bytes] = set()
        self._context = zmq.Context()
        # CURVE alone would encrypt for anyone who knows our public key.
        self._doorkeeper = ThreadAuthenticator(self._context, log=logging.getLogger("zmq.auth"))
        self._doorkeeper.start()
        self._doorkeeper.configure_curve_callback("dopd", self)
        self._in = self._socket(zmq.PULL, curve_server=True, zap_domain=b"dopd")
        try:
            self._in.bind(f"tcp://{address}")
            for name, peer in peers.items():
                self.add_neighbour(name, *peer)
        except (zmq.ZMQError, InputError) as error:
            self.close()
            raise InputError(
                f"{peer_file}: cannot listen at {address} or reach a peer ({error}); stop what "
                "uses that port, or mend the addresses"
            ) from None

    @property
    def neighbours(self) -> list[str]:
        return list(self._out)

    def add_neighbour(self, name: str, address: str, key: str) -> None:
        """`address` is host:port, and `key` the neighbour's public key."""
        Peer(address, key).check(name)
        if name in self._out or key in self._names:
            raise InputError(f"{name!r} or its key is listed already; remove that neighbour first")
        public = zmq.curve_public(self._secret)
        out = self._socket(
            zmq.PUSH, immediate=True, curve_publickey=public, curve_serverkey=key.encode()
        )
        self._out[name] = out, out.get_monitor_socket(sum(_EVENTS))
        self._names[key] = name
        out.connect(f"tcp://{address}")

    def remove_neighbour(self, name: str) -> None:
        if name not in self._out:
            raise InputError(f"{name!r} is not a neighbour; they are {self.neighbours}")
        self._names = {key: each for key, each in self._names.items() if each != name}
        out, monitor = self._out.pop(name)
        out.disable_monitor()
        monitor.close(0)
        out.close(0)

    def send(self, outbox: Mapping[str, bytes]) -> None:
        """A message to a neighbour that is not connected, or not keeping up, is lost."""
        if unknown := set(outbox) - set(self._out):
            raise InputError(f"the link has no neighbour {min(unknown)!r}; use link.add_neighbour")
        for name, data in outbox.items():
            out, monitor = self._out[name]
            while monitor.poll(0):
                news = _EVENTS[recv_monitor_message(monitor)["event"]]
                was_failing = self._news.get(name, "connected") != "connected"
                if news != self._news.get(name) and not (was_failing and "broke" in news):
                    level = logging.INFO if news == "connected" else logging.WARNING
                    _log.log(level, "%s to %s: %s", self.name, name, news)
                    self._news[name] = news
            if out.poll(0, zmq.POLLOUT):
                with suppress(zmq.Again):
                    out.send(data, zmq.NOBLOCK)

    def receive(self) -> list[tuple[str, bytes]]:
        """What has come, each under the name of the key that sent it."""
        found = []
        for _ in range(_MOST_READ):
            try:
                frame = self._in.recv(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                break
            if name := self._names.get(str(frame.get("User-Id"))):  # type: ignore[arg-type]
                found.append((name, frame.bytes))
        return found

    def close(self) -> None:
        if not self._context.closed:
            for name in self.neighbours:
                self.remove_neighbour(name)
            self._in.close(0)
            self._doorkeeper.stop()
            self._context.term()

    def callback(self, domain: str, key: bytes) -> bool:
        """Whether to let this key in. The authenticator calls it by this name, from its thread."""
        is_listed = key.decode() in self._names
        if not is_listed and key not in self._refused and len(self._refused) < _MOST_REFUSALS:
            self._refused.add(key)
            _log.warning("%s refused the key %r: it is not listed", self.name, key.decode())
        return is_listed

    def __exit__(self, *_: object) -> None:
        self.close()

    def _socket(self, kind: int, **options: Any) -> zmq.Socket:
        socket = self._context.socket(kind)
        options |= {"curve_secretkey": self._secret, "linger": 0}
        options |= {"sndhwm": _QUEUED, "rcvhwm": _QUEUED, "maxmsgsize": MOST_BYTES + 64}
        # Heartbeats find a peer whose machine has vanished without closing the connection.
        options |= {"heartbeat_ivl": 1000, "heartbeat_timeout": 5000, "reconnect_ivl_max": 1000}
        for name, value in options.items():
            setattr(socket, name, value)
        return socket
