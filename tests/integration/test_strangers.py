"""What a sender does with connections that lack the secret, or have it and misbehave."""

import asyncio
import contextlib
import ssl
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from shiftcast.node import ShiftcastError
from shiftcast.node.metadata.ticket import Ticket
from shiftcast.node.net.link import Link
from shiftcast.node.net.tcp.identity import Identity
from shiftcast.overlay.wire import messages as m
from support.inprocess import random_file

HELLO = m.Hello(m.VERSION, (), 0, False, True)


def framed(*messages):
    frames = [each if isinstance(each, bytes) else m.encode(each) for each in messages]
    return b"".join(len(frame).to_bytes(4) + frame for frame in frames)


def client(folder, secret):
    """The standard library's TLS, which trusts any server and shows a certificate made from `secret`."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if secret:
        identity = Identity(secret)
        key = identity.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        (folder / "peer.pem").write_bytes(ssl.DER_cert_to_PEM_cert(identity.certificate).encode() + key)
        context.load_cert_chain(folder / "peer.pem")
    return context


async def answer_to(ticket, context, data):
    """Everything that the sender says before it hangs up."""
    reader, writer = await asyncio.open_connection(*ticket.addresses[0], ssl=context)
    received = b""
    with contextlib.closing(writer), contextlib.suppress(ConnectionError, ssl.SSLError):
        writer.write(data)
        async with asyncio.timeout(30):
            while chunk := await reader.read(1 << 16):
                received += chunk
    return received


@contextlib.asynccontextmanager
async def sending(swarm, tmp_path):
    """Afterwards, an honest receiver must still be served."""
    sender = await swarm.send(original := random_file(tmp_path / "data", 300_000))
    yield Ticket.parse(sender.ticket), sender
    (copy,) = await swarm.get(sender).wait()
    assert copy.read_bytes() == original.read_bytes()


@pytest.mark.parametrize("certificate", ["none", "of another swarm"])
async def test_a_client_without_the_secret_gets_nothing(swarm, tmp_path, certificate):
    context = client(tmp_path, None if certificate == "none" else b"x" * 16)
    async with sending(swarm, tmp_path) as (ticket, sender):
        assert await answer_to(ticket, context, framed(HELLO, m.SeedRequest(1, [0], 32))) == b""
        assert not sender.seen("joined")


async def test_a_wrong_secret_is_one_clear_error_and_no_file(swarm, tmp_path):
    async with sending(swarm, tmp_path) as (ticket, _):
        with pytest.raises(ShiftcastError, match="does not know this ticket's secret"):
            await swarm.get(str(replace(ticket, secret=b"x" * 16)), tmp_path / "stolen").wait()
    assert not (tmp_path / "stolen").exists()


async def test_other_content_than_the_ticket_pins_is_refused(swarm, tmp_path):
    async with sending(swarm, tmp_path) as (ticket, _):
        with pytest.raises(ShiftcastError, match="other content"):
            await swarm.get(str(replace(ticket, info_hash=b"x" * 32)), tmp_path / "other", timeout=2).wait()


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (framed(b"\xc1"), "not a msgpack array"),
        ((1 << 30).to_bytes(4), "past the limit"),
        (framed(m.Request(1, 0, [b"short"], [])), "wrong length"),
        (framed(m.Data(7, 0, b"k", b"p")), "not made"),
        (framed(m.Abort("forged", bytes(64))), "forged"),
        (framed(*[m.Request(ask, 0, [bytes(20)] * 64, []) for ask in range(40)]), "packets at once"),
    ],
)
async def test_a_bad_frame_drops_that_link_alone(swarm, tmp_path, data, reason):
    async with sending(swarm, tmp_path) as (ticket, sender):
        _, writer = await asyncio.open_connection(*ticket.addresses[0], ssl=client(tmp_path, ticket.secret))
        with contextlib.closing(writer):
            writer.write(framed(HELLO))
            await sender.wait_for("joined")
            writer.write(data)
            assert reason in (await sender.wait_for("left")).reason


async def test_a_packet_of_the_wrong_length_drops_the_link_and_is_not_written(swarm, tmp_path, monkeypatch):
    transmit, spoiled = Link.send, []

    def shorten_once(link, message):
        if isinstance(message, m.Data) and not spoiled:
            spoiled.append(message := message._replace(payload=message.payload[:-1]))
        transmit(link, message)

    monkeypatch.setattr(Link, "send", shorten_once)
    async with sending(swarm, tmp_path) as (_, sender):
        pass
    assert "wrong length" in sender.seen("left")[0].reason
