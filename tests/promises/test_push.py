"""A release's orders are played to today's agent, and its agent's lines to today's pusher."""

import asyncio
import json
import os
import sys

import msgpack
import pytest

from promises.stored import samples
from shiftcast.node import PushError, push
from support.commands import COMMAND, PATIENCE
from support.fleet import script
from support.release import SECOND
from support.trees import make, noise

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the hosts need a POSIX shell")

ANSWERS = {"job": "claimed", "fetch": "done", "fingerprint": "fingerprint", "adopt": "done"}
# A remote shell whose hosts answer from a sample, and note their orders. The host `bad` fails.
REPLAY = """#!{python}
import json, sys, msgpack
lines, answers, source = {lines!r}, {answers!r}, sys.stdin.buffer.raw
source.readline(), source.readline()
print(json.dumps(dict(event="login")), lines["ready"], sep="\\n", flush=True)
for order in msgpack.Unpacker(source):
    with open(sys.argv[0] + ".orders", "ab") as noted:
        noted.write(msgpack.packb(order))
    if sys.argv[1] == "bad":
        sys.exit(print(lines["error"]))
    if answer := answers.get(order["order"]):
        print(lines["beat"], lines["progress"], lines[answer], sep="\\n", flush=True)
"""


def types(record):
    return {(key, type(value)) for key, value in record.items()}


def replaying(folder, lines):
    return str(script(folder / "rsh", REPLAY.format(python=sys.executable, lines=lines, answers=ANSWERS)))


@samples("push", SECOND)
async def test_the_pusher_understands_released_lines_and_gives_the_released_orders(swarm, sample, tmp_path):
    said = {kind: json.loads(line) for kind, line in sample["lines"].items()}
    pusher = swarm.add(push, __file__, "n1,n2,bad:", rsh=replaying(tmp_path, sample["lines"]))
    with pytest.raises(PushError) as raised:
        await pusher.wait()
    assert raised.value.verified == dict.fromkeys(("n1", "n2"), tuple(said["done"]["paths"]))
    assert raised.value.failed == {"bad": said["error"]["message"]}
    assert pusher.seen("host_progress", lambda event: event.total_bytes == said["progress"]["total_bytes"])
    with (tmp_path / "rsh.orders").open("rb") as noted:
        given = {order["order"]: order for order in msgpack.Unpacker(noted)}
    for kind in ANSWERS:
        assert types(given[kind]) >= types(msgpack.unpackb(sample["orders"][kind]))


async def obey(home, orders):
    """The last line of each kind from an agent that is given these orders in turn."""
    pipe, said = asyncio.subprocess.PIPE, {}
    variables = {**os.environ, "SHIFTCAST_LISTEN": "127.0.0.1:0"}
    agent = await asyncio.create_subprocess_exec(
        *COMMAND, "agent", stdin=pipe, stdout=pipe, cwd=home, env=variables
    )
    try:
        async with asyncio.timeout(PATIENCE):
            for order in orders:
                agent.stdin.write(msgpack.packb(order))
                while ANSWERS[order["order"]] not in said:
                    line = await agent.stdout.readline()
                    assert line, said
                    said[json.loads(line)["event"]] = json.loads(line)
    finally:
        agent.stdin.close()
        await agent.communicate()
    return said


@samples("push", SECOND)
@pytest.mark.parametrize("last", ["fetch", "adopt"])
async def test_the_agent_obeys_released_orders_and_answers_with_the_released_lines(
    swarm, sample, tmp_path, last
):
    make(tmp_path, {"tree/file": noise(1000), "home": None})
    orders = {kind: msgpack.unpackb(data) for kind, data in sample["orders"].items()}
    orders["job"]["ticket"] = (await swarm.send(tmp_path / "tree")).ticket
    said = await obey(tmp_path / "home", [orders[kind] for kind in ("job", last, "fingerprint")])
    assert said["ready"] | json.loads(sample["lines"]["ready"]) == said["ready"]
    assert said["done"]["paths"] == [str(tmp_path / "shared/tree")]
    assert (tmp_path / "shared/tree/file").exists() == bool(said["fingerprint"]["value"]) == (last == "fetch")
    for kind in ANSWERS.values():
        assert types(said[kind]) >= types(json.loads(sample["lines"][kind]))
