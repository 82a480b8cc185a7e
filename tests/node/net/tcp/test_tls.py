from random import Random

import pytest

from shiftcast.node.net.tcp.identity import Identity
from shiftcast.node.net.tcp.tls import TlsError


@pytest.fixture
def ends():
    client, server = Identity(bytes(16)).client(), Identity(bytes(16)).server()
    assert client.shake_hands() is None
    for writer, reader, done in (client, server, False), (server, client, True), (client, server, True):
        reader.feed(writer.output())
        assert bool(reader.shake_hands()) == done
    return client, server


def test_plaintext_arrives_whole_however_the_records_are_cut(ends):
    client, server = ends
    plain, got = Random(0).randbytes(100_000), b""
    client.write(plain)
    sealed = client.output()
    for start in range(0, len(sealed), 7001):
        server.feed(sealed[start : start + 7001])
        got += server.read()
    assert got + server.read() == plain
    assert not client.output()


def test_a_changed_record_is_an_error(ends):
    client, server = ends
    client.write(bytes(1000))
    sealed = bytearray(client.output())
    sealed[500] ^= 1
    server.feed(sealed)
    with pytest.raises(TlsError):
        server.read()


def test_both_ends_export_one_secret_for_each_context(ends):
    client, server = ends
    assert client.export(b"a", 32) == server.export(b"a", 32) != server.export(b"b", 32)
