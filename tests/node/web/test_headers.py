import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request

from shiftcast.node.web.guard import Guard
from shiftcast.node.web.headers import byte_range, content_headers


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("bytes=0-0", range(1)),
        ("bytes=90-", range(90, 100)),
        ("bytes=90-500", range(90, 100)),
        ("bytes=-500", range(100)),
        *((ignored, None) for ignored in ("", "bytes=-", "bytes=9-5", "bytes=0-1,5-6", "lines=1-2")),
        ("bytes=0-" + "9" * 5000, None),
    ],
    ids=lambda value: str(value)[:16],
)
def test_a_range_is_clipped_to_the_file_or_ignored(header, expected):
    assert byte_range(header, 100) == expected


@pytest.mark.parametrize(("header", "size"), [("bytes=100-", 100), ("bytes=-0", 100), ("bytes=0-", 0)])
def test_a_range_with_no_bytes_is_refused(header, size):
    with pytest.raises(web.HTTPRequestRangeNotSatisfiable):
        byte_range(header, size)


@pytest.mark.parametrize("name", [b"a.html", b"a.SVG", b"a.xml"])
def test_markup_gets_no_origin_and_is_never_shown_at_a_url_with_the_token(name):
    assert content_headers(name, token_in_url=False)["Content-Security-Policy"].startswith("sandbox;")
    assert content_headers(name, token_in_url=True)["Content-Disposition"] == "attachment"


def check(host, target="/", token=None):
    Guard(token, ["Seeder"]).check(make_mocked_request("GET", target, {"Host": host}), private=False)


@pytest.mark.parametrize(
    "host", ["192.0.2.7:80", "[2001:db8::7]:80", "localhost", "LOCALHOST.:1", "seeder:9"]
)
def test_addresses_and_our_own_names_are_answered(host):
    check(host)


@pytest.mark.parametrize("host", ["a.example", "127.0.0.1.a.example", "localhost.example:80", "a:b:c", ""])
def test_any_other_name_needs_the_token(host):
    for target, token in ("/", None), ("/?token=", None), ("/?token=%C3%A9", "a+b/c=defg"):
        with pytest.raises(web.HTTPForbidden):
            check(host, target, token)
    check(host, "/?token=a+b/c=defg", "a+b/c=defg")
