"""The UDP path on real sockets: it is used, it keeps quiet to strangers, and its failures lose nothing."""

import asyncio
import contextlib
import errno
import random
import socket
import struct
import sys
from math import inf

import pytest

from shiftcast.node.net.addresses import listen_on
from shiftcast.node.net.connector import Connector
from shiftcast.node.net.udp import endpoint, path, selector, writer
from shiftcast.overlay.wire import messages as m
from support.inprocess import eventually, local, random_file


class Pair:
    """A caller's link to a listener, and what the listener has received."""

    async def open(self, stack, **settings):
        self.connectors = [Connector(bytes(16), local(**{"transport": "udp", **settings})) for _ in range(2)]
        accepted, self.sent, self.received = [], [], []
        for connector in self.connectors:
            listener = stack.enter_context(listen_on(("127.0.0.1", 0)))
            stack.push_async_callback(connector.close)
            await connector.serve(listener, accepted.append)
        self.address = listener.getsockname()
        self.near = await self.connectors[0].dial([self.address])
        await eventually(lambda: accepted)
        (self.far,) = accepted
        self.far.attach(lambda _, message: self.received.append(message), lambda: None)
        for link in (self.near, self.far):
            link.send(m.Pong(0))
            link.flush()
        self.sent.append(m.Pong(0))
        return self

    async def on_udp(self):
        await eventually(lambda: self.near.transport == self.far.transport == "udp")

    async def probed(self):
        """Each end that has a UDP path has probed it, and has made its choice."""
        transports = [link._udp for link in (self.near, self.far) if link._udp]
        await eventually(lambda: all(each.selector.offer for each in transports))
        for each in transports:
            each.selector.suspect_loss(asyncio.get_running_loop().time())  # loopback is not probed unasked
            each.flush()
        await eventually(
            lambda: all(each.selector.on_udp or each.selector._probe_at == inf for each in transports)
        )

    def talk(self, count=12):
        for index in range(len(self.sent), len(self.sent) + count):
            for message in (m.Data(index, 0, b"k", random.Random(index).randbytes(20_000)), m.Ping(index)):
                self.sent.append(message)
                self.near.send(message)
        self.near.flush()

    async def all_arrived(self):
        await eventually(lambda: len(self.received) >= len(self.sent))
        assert sorted(self.received) == sorted(self.sent)
        pings = [each for each in self.received if isinstance(each, m.Ping)]
        assert pings == sorted(pings)


@pytest.fixture
async def linked(monkeypatch):
    monkeypatch.setattr(path, "DEAD_SECONDS", 0.8)
    monkeypatch.setattr(selector, "TRIES", 3)
    async with contextlib.AsyncExitStack() as stack:
        yield lambda **settings: Pair().open(stack, **settings)


@pytest.fixture
def sendings(monkeypatch):
    """Every send on a UDP socket. `fault` may raise, or return True to swallow it."""

    class Sendings(list):
        fault = staticmethod(lambda parts: False)

    seen, real = Sendings(), socket.socket.sendmsg

    def spy(self, parts, *rest):
        if self.type == socket.SOCK_DGRAM:
            if seen.fault(parts):
                return 0
            seen.extend((part, rest[-1]) for part in parts)
        return real(self, parts, *rest)

    monkeypatch.setattr(socket.socket, "sendmsg", spy)
    monkeypatch.setattr(writer, "NATIVE", False)
    return seen


def failing(code, when=lambda parts: True):
    def fault(parts):
        if when(parts):
            raise OSError(code, "imitated")

    return fault


async def test_a_file_crosses_a_lossy_link_in_datagrams_that_fit_ethernet(swarm, tmp_path, sendings):
    swarm.configure(loss=0.1, delay=0.005)
    sender = await swarm.send(original := random_file(tmp_path / "data", 1_000_000))
    (copy,) = await swarm.get(sender).wait()
    assert copy.read_bytes() == original.read_bytes()
    assert sum(len(datagram) for datagram, _ in sendings) > 500_000
    assert max(len(datagram) for datagram, _ in sendings) <= 1500 - 48


@pytest.mark.parametrize("transport", ["auto", "tcp"])
async def test_a_clean_link_stays_on_tcp(linked, sendings, transport):
    pair = await linked(transport=transport)
    await pair.probed()
    assert bool(sendings) == (transport == "auto")
    pair.talk()
    await pair.all_arrived()
    assert pair.near.transport == pair.far.transport == "tcp"


async def test_forged_replayed_and_truncated_datagrams_get_no_reply(linked, sendings):
    pair = await linked()
    await pair.on_udp()
    pair.talk(2)
    await pair.all_arrived()
    genuine = [datagram for datagram, to in sendings if to == pair.address][:40]
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.bind(("127.0.0.1", 0))
        for datagram in genuine:
            for bad in (datagram, datagram[:-1], datagram[:6], datagram[:4] + b"\x01" + datagram[5:], b""):
                stranger.sendto(bad, pair.address)
            await asyncio.sleep(0)
        pair.talk(2)  # these queue behind the bad ones, so by their arrival those have been read
        await pair.all_arrived()
        assert stranger.getsockname() not in [to for _, to in sendings]
    assert pair.near.transport == pair.far.transport == "udp"


@pytest.mark.parametrize(
    "fault",
    [lambda parts: True, failing(errno.EPERM), failing(errno.EMSGSIZE, lambda parts: len(parts[0]) > 600)],
    ids=["blocked", "refused by a firewall", "a small MTU"],
)
async def test_where_udp_does_not_work_the_link_stays_on_tcp(linked, sendings, fault):
    sendings.fault = fault
    pair = await linked()
    await pair.probed()
    pair.talk()
    await pair.all_arrived()
    assert pair.near.transport == "tcp"


async def test_when_udp_dies_with_icmp_errors_tcp_takes_over(linked):
    pair = await linked()
    await pair.on_udp()
    pair.talk()
    await eventually(lambda: len(pair.received) > 3)
    pair.connectors[1]._endpoint.close()  # the kernel now answers "port unreachable"
    pair.talk()
    await pair.all_arrived()
    assert pair.near.transport == "tcp"


async def test_a_system_with_tiny_receive_buffers_keeps_to_tcp(linked, monkeypatch):
    monkeypatch.setattr(endpoint, "BUFFER_BYTES", 2048)
    pair = await linked()
    await pair.probed()
    pair.talk()
    await pair.all_arrived()
    assert pair.near.transport == "tcp"


def dropped_by(udp):
    """Datagrams that found no room in its buffer: SK_MEMINFO_DROPS, the ninth field of Linux's SO_MEMINFO."""
    return struct.unpack("9I", udp.getsockopt(socket.SOL_SOCKET, 55, 36))[8]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a socket's drops")
async def test_a_receive_buffer_that_overflows_loses_nothing(linked):
    pair = await linked()
    await pair.on_udp()
    udp = pair.connectors[1]._endpoint.socket
    before = dropped_by(udp)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
    pair.talk(4)
    await pair.all_arrived()
    assert dropped_by(udp) > before


async def test_answers_go_where_datagrams_come_from_not_where_the_offer_says(linked, monkeypatch):
    with socket.socket(type=socket.SOCK_DGRAM) as unreachable:
        unreachable.bind(("127.0.0.1", 0))
        admit, ports = endpoint.Endpoint.admit, [unreachable.getsockname()[1]]

        def behind_a_nat(self, port):
            offer = admit(self, port)
            return offer._replace(port=ports.pop()) if ports else offer

        monkeypatch.setattr(endpoint.Endpoint, "admit", behind_a_nat)
        pair = await linked()
        await pair.on_udp()


@pytest.mark.parametrize("udp_dies", [False, True])
async def test_closing_delivers_the_last_messages(linked, sendings, udp_dies):
    pair = await linked(loss=0.2)
    await pair.on_udp()
    sendings.fault = lambda parts: udp_dies
    pair.talk(4)
    await pair.connectors[0].close()
    await pair.all_arrived()


async def test_an_idle_link_sets_no_timer(linked):
    pair = await linked()
    await pair.on_udp()
    pair.talk(2)
    await pair.all_arrived()
    await eventually(lambda: not any(each._endpoint._timer for each in pair.connectors))


async def test_a_taken_udp_port_means_another_one():
    with listen_on(("127.0.0.1", 0)) as listener, endpoint.open_beside(listener) as first:
        with endpoint.open_beside(listener) as second:
            assert second.getsockname() != first.getsockname()
        assert first.getsockname()[0] == "127.0.0.1"
