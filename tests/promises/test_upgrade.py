"""What meets a format or a peer of another version names the side that is behind."""

import json
import struct
import sys
import zlib

import msgpack
import pytest

from promises import internals
from promises.stored import load, make_tree, unpack
from shiftcast.node import PushError, ShiftcastError, push
from support.fleet import Fleet, script
from support.release import RELEASES, side_to_upgrade

FAR_AHEAD = 99
NEWEST = RELEASES[-1]


def side_named_by(call, *arguments):
    with pytest.raises(Exception, match="upgrade") as raised:
        call(*arguments)
    return side_to_upgrade(str(raised.value))


@pytest.mark.parametrize(("place", "value"), [(0, FAR_AHEAD), (-1, 1 << 40)], ids=["version", "feature"])
def test_later_metainfo_asks_to_upgrade_the_receiver(place, value):
    fields = msgpack.unpackb(load(NEWEST, "metainfo")["late hashes"]["bytes"])
    fields[place] = value
    assert side_named_by(internals.read_metainfo, msgpack.packb(fields), ()) == "this"


def test_a_later_manifest_asks_to_upgrade_the_receiver():
    later = struct.pack("<Q", FAR_AHEAD) + zlib.decompress(load(NEWEST, "manifest")["packed"])[8:]
    assert side_named_by(internals.read_manifest, zlib.compress(later)) == "this"


@pytest.mark.parametrize(("version", "side"), [(0, "the other"), (FAR_AHEAD, "this")])
def test_a_hello_of_another_version_names_the_older_peer(version, side):
    assert side_named_by(internals.read_hello, version) == side


async def test_a_later_stage_asks_to_upgrade_the_receiver(swarm, tmp_path):
    (state,) = unpack(NEWEST, "stage", tmp_path / "out").glob(".*/state")
    state.write_bytes(b"shiftcast stage %d\n" % FAR_AHEAD)
    with pytest.raises(ShiftcastError) as raised:
        await swarm.get(await swarm.send(make_tree(tmp_path)), tmp_path / "out").wait()
    assert side_to_upgrade(str(raised.value)) == "this"


@pytest.mark.skipif(sys.platform == "win32", reason="the hosts need a POSIX shell")
async def test_an_agent_of_another_version_names_the_older_machine(swarm, tmp_path):
    fleet = Fleet(tmp_path)
    for host, version in (("older", 0), ("newer", FAR_AHEAD)):
        ready = json.dumps({"event": "ready", "version": version})
        script(fleet.add(host) / "bin/shiftcast", f"#!/bin/sh\necho '{ready}'\nread -r order")
    with pytest.raises(PushError) as raised:
        await swarm.add(push, __file__, "older,newer:", rsh=fleet.rsh).wait()
    sides = {host: side_to_upgrade(reason) for host, reason in raised.value.failed.items()}
    assert sides == {"older": "the other", "newer": "this"}
