"""Both drains keep a small buffer from overflowing while the loop is away."""

import contextlib
import select
import socket
import time

import pytest

from shiftcast.node.net.udp import drain
from shiftcast.node.net.udp.wire import LARGE_DATAGRAM_BYTES


@pytest.fixture(params=["native", "portable"])
def connect(request, monkeypatch):
    if request.param == "native" and not drain.NATIVE:
        pytest.skip("the native drain is not built")
    monkeypatch.setattr(drain, "NATIVE", request.param == "native")

    def connect(family=socket.AF_INET, host="127.0.0.1", **limits):
        near, far = (stack.enter_context(socket.socket(family, socket.SOCK_DGRAM)) for _ in range(2))
        try:
            far.bind((host, 0))
            near.connect(far.getsockname())
        except OSError:
            pytest.skip(f"this machine has no {host}")
        far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32 << 10)
        far.setblocking(False)
        return near, far, stack.enter_context(contextlib.closing(drain.open_drain(far, **limits)))

    with contextlib.ExitStack() as stack:
        yield connect


def send_until_drained(near, far, datagrams):
    for datagram in datagrams:
        near.send(datagram)
    deadline = time.monotonic() + 30
    while select.select([far], [], [], 0)[0]:
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.parametrize(("family", "host"), [(socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")])
def test_several_buffers_full_come_in_order_with_their_origin_and_time(connect, family, host):
    near, far, drained = connect(family, host)
    sent, began = [bytes([index]) * LARGE_DATAGRAM_BYTES for index in range(120)], time.monotonic()
    drained.start()
    for start in range(0, len(sent), 15):
        send_until_drained(near, far, sent[start : start + 15])
    assert not drained.stop()
    batch = drained.take()
    assert batch.datagrams == sent
    (origin, first), (same, last) = batch.describe(sent[0]), batch.describe(sent[-1])
    assert origin == same == near.getsockname()
    assert began - 0.01 < first < last <= time.monotonic()
    assert drained.stop()


def test_each_datagram_has_its_own_origin_and_a_copy_that_of_the_first(connect):
    near, far, drained = connect()
    other = connect()[0]
    other.connect(far.getsockname())
    drained.start()
    for sender, datagram in ((near, b"one"), (other, b"two"), (other, b"one")):
        send_until_drained(sender, far, [datagram])
    datagrams, describe = drained.take()
    assert [describe(each)[0] for each in datagrams] == [each.getsockname() for each in (near, other, near)]


def test_what_is_held_has_a_limit_and_the_rest_stays_in_the_socket(connect):
    near, far, drained = connect(slots=10)
    drained.start()
    send_until_drained(near, far, [b"x"] * 10)
    assert not drained.stop()  # it waits for a read that is under way, which would take one more
    drained.start()
    near.send(bytes(3000))
    assert select.select([far], [], [], 30)[0]
    assert drained.take().datagrams == [b"x"] * 10
    (oversized,) = drained.take().datagrams
    assert len(oversized) > LARGE_DATAGRAM_BYTES
