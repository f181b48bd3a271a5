"""Peer files, each with one agent's private key and its neighbours, and the `dopd-keys` command."""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import yaml

from dopd_torch.errors import InputError
from dopd_torch.network.sequences import GraphSequence

_FORMAT_VERSION = 1
_MOST_BYTES = 1 << 20
_NAME = re.compile(r"\w[\w.-]{0,63}")
_ADDRESS = re.compile(r"[\w.*-]+:([1-9]\d{0,4})")
_KEY = re.compile(r"[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}")  # Z85


class Peer(NamedTuple):
    address: str
    key: str

    def check(self, name: str) -> None:
        found = _ADDRESS.fullmatch(str(self.address))
        if not found or int(found[1]) > 65535:
            raise InputError(f"the address of {name!r} must be host:port, not {self.address!r}")
        if not isinstance(self.key, str) or not _KEY.fullmatch(self.key):
            raise InputError(f"the key of {name!r} must be 40 characters, as dopd-keys writes them")


def read_peer_file(path: Path) -> tuple[str, str, str, dict[str, Peer]]:
    """The peer's name, its private key, the address at which it listens, and its neighbours."""
    try:
        status = path.stat()
        if status.st_size > _MOST_BYTES:
            raise ValueError
        stored = yaml.load(path.read_text(encoding="utf-8-sig"), yaml.BaseLoader)  # All is text.
        version, name = stored["format_version"], stored["name"]
        own = Peer(stored["listen"], stored["private_key"])
        peers = {other: Peer(**entry) for other, entry in stored["neighbours"].items()}
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); dopd-keys writes one") from None
    except (yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not a peer file; dopd-keys writes one") from None
    if version != str(_FORMAT_VERSION):
        raise InputError(
            f"{path} has format {version}, and this release reads 1; upgrade dopd-torch"
        )
    if os.name == "posix" and status.st_mode & 0o077:
        raise InputError(f"others can read the private key in {path}; run chmod 600 on it")
    for each, peer in [(name, own), *peers.items()]:
        peer.check(each)
    return name, own.key, own.address, peers


def write_peer_files(
    folder: Path, peers: Sequence[str], degree: int = 4, port: int = 5600
) -> list[Path]:
    """A peer is a name, which gets the next port on loopback, or name=host:port."""
    import zmq

    names, _, addresses = zip(*(peer.partition("=") for peer in peers), strict=True)
    if len({name.lower() for name in names}) < len(names) or not all(map(_NAME.fullmatch, names)):
        raise InputError("give each peer a name of its own, of letters, digits, _, . and -")
    if any(addresses) and not all(addresses):
        raise InputError("other machines cannot reach loopback; give every peer a name=host:port")
    public, private = zip(*(zmq.curve_keypair() for _ in names), strict=True)
    listed = [
        Peer(address or f"127.0.0.1:{port + k}", key.decode())
        for k, (address, key) in enumerate(zip(addresses, public, strict=True))
    ]
    paths = [folder / f"{name}.yaml" for name in names]
    for name, peer, path in zip(names, listed, paths, strict=True):
        peer.check(name)
        if path.exists():
            raise InputError(f"{path} exists, and holds a private key; choose another folder")
    edges = GraphSequence.random(len(names), degree).edge_index
    folder.mkdir(parents=True, exist_ok=True)
    for k, path in enumerate(paths):
        others = sorted(edges[1, edges[0] == k].tolist())
        content = {
            "format_version": _FORMAT_VERSION,
            "name": names[k],
            "private_key": private[k].decode(),
            "listen": listed[k].address,
            "neighbours": {names[j]: listed[j]._asdict() for j in others},
        }
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        with open(os.open(path, flags, 0o600), "w", encoding="utf-8") as file:
            yaml.safe_dump(content, file, sort_keys=False)
    return paths


def main(arguments: list[str] | None = None) -> None:
    about = "Write a file for each peer, with its private key and its neighbours' public ones."
    parser = argparse.ArgumentParser("dopd-keys", description=about)
    parser.add_argument("folder", type=Path)
    parser.add_argument("peers", nargs="+", help="names on loopback, or each as name=host:port")
    parser.add_argument("--degree", type=int, default=4, help="neighbours of a peer, on average")
    parser.add_argument("--port", type=int, default=5600, help="the first port on loopback")
    try:
        paths = write_peer_files(**vars(parser.parse_args(arguments)))
    except ImportError:
        parser.exit(1, "error: this needs pyzmq; pip install pyzmq\n")
    except (InputError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
    print(f"Wrote {len(paths)} files to {paths[0].parent}. Give each peer its own, and no other.")
