"""How samples are kept, and the tree that they describe."""

import hashlib
import json
import os
import tarfile
from pathlib import Path

import pytest

from support.origins import keep_to_loopback
from support.release import FIRST, since

HERE = Path(__file__).parent
MTIME_NS = 1_700_000_000_123_456_789
ORIGIN_URL = "http://origin.invalid/data.bin"

# What the multicast samples hold.
GROUP = dict(
    serial=3, version=1, address="239.192.1.2", port=27182, source="192.0.2.1", source_port=7000, piece_bytes=1200,
    key=bytes(range(32)),
)  # fmt: skip
MULTICAST_CONTENT = b"".join(b"%05d\n" % line for line in range(350))  # two pieces, the second padded
BEACON = dict(serial=5, sent=900, one_in=2, stuck_one_in=1, active=(7, 8), coming=(7, 1 << 62))
FEEDBACK = dict(
    listener=b"listener", serial=5, sampled=True, since=2, recent_loss=30, usual_loss=20, limit=64, wants=(7, 40),
    deficits=((7, b"\1"), (8, b"")),
)  # fmt: skip
LIVE_GENERATION = (7, 4, b"d" * 128, 1, b"s" * 64), b"live"


def make_tree(parent):
    """2 MiB in which no block repeats, and which packs small."""
    (root := parent / "tree").mkdir(parents=True)
    (root / "empty").mkdir()
    (root / "data.bin").write_bytes(b"".join(b"%07d\n" % block * 512 for block in range(512)))
    (root / "run.sh").write_bytes(b"#!/bin/sh\n")
    (root / "run.sh").chmod(0o755)
    (root / "link").symlink_to("data.bin")
    for path in (*root.iterdir(), root):
        os.utime(path, ns=(MTIME_NS, MTIME_NS), follow_symlinks=False)
    return root


def versions_of_a_file():
    """The second has a longer header, and one other byte changed."""
    base = hashlib.shake_128(b"base").digest(64 << 10)
    return base, b"header" + base[:9000] + b"!" + base[9001:]


def as_origin(server, data, monkeypatch):
    """A cache is named after its URL. As that URL's proxy, a server on any port can stand for it."""
    server.files["/data.bin"], server.etag = data, False
    server.headers = {"ETag": '"one"', "X-Checksum-Sha256": hashlib.sha256(data).hexdigest()}
    keep_to_loopback(monkeypatch)
    monkeypatch.setenv("http_proxy", server.url)
    monkeypatch.setenv("NETRC", os.devnull)


def save(commit, name, value):
    text = json.dumps(value, indent=1, default=lambda data: {"hex": data.hex()})
    (HERE / commit / f"{name}.json").write_text(text + "\n", encoding="utf-8")


def load(commit, name):
    """Bytes come back as bytes, and lists as tuples."""
    return _thawed(json.loads((HERE / commit / f"{name}.json").read_bytes()))


def samples(name, first=FIRST):
    """Parametrises a test's `sample` with that of each release, from the first that has one."""
    return pytest.mark.parametrize("sample", [load(each, name) for each in since(first)], ids=since(first))


def unpack(commit, name, folder):
    with tarfile.open(HERE / commit / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def _thawed(value):
    if isinstance(value, list):
        return tuple(map(_thawed, value))
    if isinstance(value, dict):
        return bytes.fromhex(value["hex"]) if "hex" in value else {k: _thawed(v) for k, v in value.items()}
    return value


def promised(commit, part):
    return set((HERE / commit / f"{part}.txt").read_text(encoding="utf-8").splitlines())
