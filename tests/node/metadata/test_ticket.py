import base64
import quopri
import textwrap
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shiftcast.node.errors import TicketError
from shiftcast.node.metadata.ticket import MAX_ADDRESSES, MAX_TEXT_LENGTH, Ticket
from support.release import side_to_upgrade

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=100)
ADDRESSES = (("192.0.2.7", 4040), ("2001:db8::1", 4041), ("files.example.org", 443))
TICKET = Ticket(bytes(range(16)), bytes(range(32, 64)), ADDRESSES)
FROZEN = (
    "shiftcast1aaaqeayeaudaocajbifqydiob4qccirdeqssmjzifevcwlbnfyxtamjsgm2dknrxha4tuoz4hu7d77waaabaod6i74qacd"
    "nyaaaaaaaaaaaaaaaaaaaq7sirmzuwyzltfzsxqylnobwgkltpojtqdo6zbpaa2"
)


def hashed(version, body):
    data = body + zlib.crc32(version.encode() + body).to_bytes(4, "little")
    return f"shiftcast{version}" + base64.b32encode(data).decode().rstrip("=").lower()


def test_version_1_stays_readable_and_is_still_written():
    assert Ticket.parse(FROZEN) == TICKET
    assert str(TICKET) == FROZEN


@pytest.mark.parametrize("host", ["::1", "fe80::1%eth0", "localhost", "my_host.local", "a" * 253])
@pytest.mark.parametrize("count", [0, 1, MAX_ADDRESSES])
def test_every_kind_of_host_round_trips_as_one_plain_word(host, count):
    ticket = Ticket(b"s" * 16, b"p" * 32, ((host, 65535),) * count)
    assert Ticket.parse(str(ticket)) == ticket
    assert str(ticket).isalnum()


def test_a_name_outside_ascii_travels_in_its_dns_form():
    ticket = Ticket(b"s" * 16, b"p" * 32, (("b\u00fccher.example", 1),))
    assert Ticket.parse(str(ticket)).addresses == (("xn--bcher-kva.example", 1),)


@pytest.mark.parametrize(
    "addresses", [(("a b", 1),), (("", 1),), (("a" * 254, 1),), (("a", 0),), (("a", 65536),), (("a", 1),) * 9]
)
def test_an_address_that_cannot_travel_is_refused(addresses):
    with pytest.raises(TicketError):
        Ticket(b"s" * 16, b"p" * 32, addresses)


def test_repr_hides_the_secret():
    assert "hush" not in repr(Ticket(b"hush" * 4, b"p" * 32, ()))


PASTED = {
    "white space": f" \t{FROZEN}\r\n",
    "wrapped": "\r\n".join(textwrap.wrap(FROZEN, 7)),
    "mail quoting": textwrap.indent(textwrap.fill(FROZEN, 60), "> > "),
    "quoted-printable": quopri.encodestring(FROZEN.encode() + b" \n"),
    "shell continuation": FROZEN[:50] + "\\\n" + FROZEN[50:],
    "quotes": f"'\"{FROZEN}\"'",
    "curly quotes": f"\u201c{FROZEN}\u201d".encode(),
    "curly quotes in a Windows code page": f"\u201c{FROZEN}\u201d".encode("cp1252"),
    "markup": f"**```<{FROZEN}>```**.",
    "upper case": FROZEN.upper(),
    "full width": "".join(chr(ord(letter) + 0xFEE0) for letter in FROZEN),
    "BOM": FROZEN.encode("utf-8-sig"),
    "UTF-16": f"{FROZEN}\r\n".encode("utf-16"),
    "UTF-16 read up to the line feed": f"{FROZEN}\r\n".encode("utf-16")[:-1],
    "UTF-16 without a BOM": FROZEN.encode("utf-16-be"),
    "UTF-16 read as UTF-8": FROZEN.encode("utf-16").decode("utf-8", "surrogateescape"),
    "invisible": "\u200b\u00ad\u2060\u00a0".join(textwrap.wrap(FROZEN, 20)),
    "words after it": f"shiftcast get {FROZEN} -o downloads\n\nThanks, see you at 3",
    "a version before it": f"Install shiftcast 1.0, then: {FROZEN}",
    "quoted in a reply": f"{FROZEN}\n> {FROZEN}",
    "the JSON event": f'{{"event": "ticket", "ticket": "{FROZEN}"}}\n{{"event": "waiting"}}',
    "command": f"$ shiftcast get {FROZEN}",
    "terminal codes": f"\x1b[200~\x1b[1m{FROZEN}\x1b[0m\x1b[201~",
}


@pytest.mark.parametrize("how", PASTED)
def test_harmless_changes_are_ignored(how):
    assert Ticket.parse(PASTED[how]) == TICKET


def test_every_slip_of_one_letter_is_refused_without_showing_the_ticket():
    for at, letter in enumerate(FROZEN):
        metainfo, tail = FROZEN[:at], FROZEN[at + 1 :]
        for text in {
            metainfo,
            metainfo + tail,
            *(metainfo + other + tail for other in "ab27\u0430" if other != letter),
        }:
            with pytest.raises(TicketError) as refusal:
                Ticket.parse(text)
            assert FROZEN[10:18] not in str(refusal.value)
            assert "newer" not in str(refusal.value)


def test_a_newer_version_is_told_from_damage():
    with pytest.raises(TicketError, match="newer") as refusal:
        Ticket.parse(hashed("3", b"anything"))
    assert side_to_upgrade(str(refusal.value)) == "this"


def test_two_different_tickets_are_not_guessed_between():
    with pytest.raises(TicketError, match="several tickets"):
        Ticket.parse(f"{FROZEN} or {Ticket(bytes(16), bytes(32), ())}")


def test_the_longest_ticket_is_found_among_other_words():
    ticket = Ticket(bytes(16), bytes(32), (("a" * 253, 1),) * MAX_ADDRESSES)
    assert Ticket.parse(f"get {ticket} now") == ticket


def test_endless_text_is_refused():
    with pytest.raises(TicketError, match="too long"):
        Ticket.parse(FROZEN + " " * MAX_TEXT_LENGTH)


@SEEDED
@given(st.binary() | st.text(), st.sampled_from(["", "shiftcast1"]))
def test_arbitrary_input_is_refused_cleanly(junk, prefix):
    with pytest.raises(TicketError):
        Ticket.parse((prefix if isinstance(junk, str) else prefix.encode()) + junk)


@SEEDED
@given(st.binary(max_size=40))
def test_arbitrary_addresses_under_a_right_checksum_are_refused_or_usable(tail):
    try:
        ticket = Ticket.parse(hashed("1", bytes(48) + tail))
    except TicketError as refusal:
        assert "damaged" in str(refusal)
    else:
        assert all(host.isprintable() and port for host, port in ticket.addresses)
