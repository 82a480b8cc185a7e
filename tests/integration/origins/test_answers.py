"""Web servers whose answers are odd, slow, or not the file: the right bytes arrive, or none do."""

import itertools

import pytest
from aiohttp import web

from shiftcast.node import ShiftcastError, SourceChangedError
from shiftcast.node.origins import client
from support.origins import answers
from support.trees import noise

DATA = noise(700_000)
OLD, NEW = "Wed, 01 Jan 2020 00:00:00 GMT", "Thu, 02 Jan 2020 00:00:00 GMT"
PAGE = b"\n<!doctype html><title>Sign in</title>"


@pytest.fixture
def url(server):
    server.files["/f"] = DATA
    return server.url + "/f"


def page(body=PAGE, **headers):
    return web.Response(body=body, content_type="text/html", headers=headers)


def redirect(location):
    return web.Response(status=302, headers={"Location": location})


def is_late(request):
    return (request.http_range.start or 0) > 0


async def test_a_range_with_the_status_200_is_a_range(deliver, server, url):
    server.range_status = 200
    assert (await deliver(url))[0].read_bytes() == DATA
    assert server.sent == len(DATA) + 1


@pytest.mark.parametrize(
    "fault", ["overlong", "overlong in chunks", "whole", "unnamed", "unnamed 206", "later", "no total", "416"]
)
async def test_a_faulty_range_never_becomes_part_of_the_file(deliver, server, url, fault):
    def answer(request):
        if "Range" not in request.headers or not (is_late(request) or fault in ("unnamed", "no total")):
            return None
        wanted = range(len(DATA))[request.http_range]
        start, stop = wanted.start + (fault == "later"), wanted.stop
        if "overlong" in fault and len(wanted) > 100_000:
            stop -= 50_000
        body = DATA if fault == "whole" else DATA[start:stop] + b"X" * 5000 * ("overlong" in fault)
        named = {"Content-Range": f"bytes {start}-{stop - 1}/{'*' if fault == 'no total' else len(DATA)}"}
        status = {"whole": 200, "unnamed": 200, "416": 416}.get(fault, 206)
        headers = {**server.headers, **({} if "unnamed" in fault else named)}
        response = web.Response(status=status, body=body, headers=headers)
        if "chunks" in fault:
            response.enable_chunked_encoding()
        return response

    server.etag, server.headers, server.intercept = False, {"ETag": '"one"'}, answer
    assert (await deliver(url))[0].read_bytes() == DATA


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({"ETag": 'W/"1"', "Last-Modified": OLD}, {"Last-Modified": NEW}),
        ({"ETag": '"1"', "Last-Modified": OLD}, {"Last-Modified": NEW}),
        ({"ETag": 'W/"1"'}, {}),
        ({"Last-Modified": OLD, "Date": OLD}, {}),
    ],
    ids=["weak", "only the date tells", "weak with no date", "changed within its second"],
)
async def test_two_versions_are_never_mixed(deliver, server, url, before, after):
    def change(request):
        if len(server.requests) == 3:
            server.files["/f"], server.headers = DATA[::-1], before | after

    server.etag, server.headers, server.intercept, server.cuts = False, before, change, [300_000]
    with pytest.raises(SourceChangedError, match=r"f at .* changed"):
        await deliver(url)


async def test_the_cache_does_not_take_a_weak_etag_for_a_version(deliver, server, url):
    for data, date in ((DATA, OLD), (DATA[::-1], NEW)):
        server.files["/f"], server.etag, server.headers = (
            data,
            False,
            {"ETag": 'W/"1"', "Last-Modified": date},
        )
        assert (await deliver(url))[0].read_bytes() == data


@pytest.mark.parametrize("header", ["ETag", "Last-Modified"])
@pytest.mark.parametrize("alike", [1, 3], ids=["at once", "midway"])
async def test_mirrors_behind_one_address_are_read_over_one_connection(deliver, server, url, header, alike):
    def vary(request):
        mirror = max(len(server.requests), alike)
        server.headers = {
            header: f'"{mirror}"' if header == "ETag" else OLD.replace(":00 ", f":{mirror:02} ")
        }
        if [*filter(is_whole, server.requests)] == [request]:
            server.cuts = [600_000]

    def is_whole(request):
        return "Range" not in request.headers

    server.etag, server.intercept = False, vary
    assert (await deliver(url))[0].read_bytes() == DATA
    assert len([*filter(is_whole, server.requests)]) == 2


async def test_a_change_past_what_was_read_gives_the_new_file_and_leaves_the_old_ones_cache_true(
    deliver, server, url
):
    def change(request):
        if is_late(request):
            server.files["/f"] = DATA[:-3] + b"new"

    server.intercept = change
    assert (await deliver(url))[0].read_bytes() == DATA[:-3] + b"new"
    server.files["/f"], server.intercept = DATA, answers()
    assert (await deliver(url))[0].read_bytes() == DATA


async def test_a_file_that_grows_is_not_cut_to_its_listed_size(deliver, server, url):
    def grow(request):
        if is_late(request):
            server.files["/f"], server.length = DATA + b"more", False

    server.intercept = grow
    with pytest.raises(SourceChangedError):
        await deliver(url)


@pytest.mark.parametrize("first_fails", [False, True])
async def test_a_redirectors_first_mirror_serves_every_range_while_it_is_up(
    deliver, server, elsewhere, url, first_fails
):
    mirrors = itertools.chain([elsewhere.url + "/f"], itertools.repeat(url))
    server.intercept = lambda request: redirect(next(mirrors)) if request.path == "/any" else None
    elsewhere.files, elsewhere.etag, elsewhere.headers = server.files, False, {"ETag": '"its own"'}
    elsewhere.intercept = lambda request: (
        web.Response(status=502) if first_fails and is_late(request) else None
    )
    assert (await deliver(server.url + "/any"))[0].read_bytes() == DATA
    assert bool(server.sent) == first_fails


@pytest.mark.parametrize("name", ["model.bin", "download"])
async def test_a_page_is_not_the_file(send, server, name):
    server.intercept = lambda request: page()
    with pytest.raises(ShiftcastError, match=f"cannot read {name} at .*a web page, not the file"):
        await send(f"{server.url}/{name}")


@pytest.mark.parametrize("name", ["f", "report.html"])
@pytest.mark.parametrize("served_before", [0, 2], ids=["at once", "midway"])
async def test_a_redirect_to_a_sign_in_page_fails_the_send(deliver, server, elsewhere, name, served_before):
    server.files[f"/{name}"], elsewhere.intercept = DATA, lambda request: page()
    server.intercept = lambda request: (
        redirect(f"{elsewhere.url}/login.html?next={name}") if len(server.requests) > served_before else None
    )
    with pytest.raises(ShiftcastError, match="a web page, not the file"):
        await deliver(f"{server.url}/{name}")


@pytest.mark.parametrize(
    ("name", "final", "body", "headers"),
    [
        ("a.HTML", "/a.HTML", PAGE, {}),
        ("a.html", "/moved/a", PAGE, {}),
        ("index.html", "/", PAGE, {}),
        ("export", "/export", PAGE, {"Content-Disposition": "attachment"}),
        ("a.bin", "/a.bin", b"\0<b>", {}),
        ("a.csv", "/a.csv", b"1,2\n", {}),
    ],
)
async def test_a_page_that_was_asked_for_arrives_and_so_does_a_file_that_is_only_called_one(
    swarm, send, server, name, final, body, headers
):
    server.intercept = lambda request: page(body, **headers) if request.path == final else redirect(final)
    sender = await send(f"{server.url}/{name}")
    assert (await swarm.get(sender).wait())[0].read_bytes() == body
    assert any("text/html" in each.message for each in sender.seen("warning")) == (body != PAGE)


@pytest.mark.parametrize("ranges", [True, False])
async def test_a_connection_that_trickles_is_named_and_replaced(
    swarm, send, server, url, monkeypatch, ranges
):
    monkeypatch.setattr(client, "SILENCE_SECONDS", 0.3)
    server.ranges, server.trickles = ranges, lambda request: request is server.requests[0 + ranges]
    sender = await send(url)
    assert (await swarm.get(sender).wait())[0].read_bytes() == DATA
    assert any(
        "f at 127.0.0.1" in each.message and "stalled" in each.message for each in sender.seen("warning")
    )


async def test_a_connection_far_slower_than_the_others_is_replaced(deliver, server, url, monkeypatch):
    monkeypatch.setattr(client, "SILENCE_SECONDS", 0.4)
    monkeypatch.setattr(client, "TRICKLE_BYTES_PER_SECOND", 1)
    server.cuts = [1]  # so that the retry begins after another range has ended
    server.trickles = lambda request: len(server.requests) == 5 and request is server.requests[4]
    monkeypatch.setattr(client, "FIRST_PAUSE_SECONDS", 0.1)
    assert (await deliver(url))[0].read_bytes() == DATA
    assert len(server.requests) > 5


async def test_a_trickle_is_no_progress(deliver, server, url):
    server.trickles = is_late
    with pytest.raises(ShiftcastError, match=r"cannot read f at .*stalled"):
        await deliver(url, timeout=0.5)


async def test_a_slow_link_may_take_longer_than_any_limit(deliver, server, url, monkeypatch):
    monkeypatch.setattr("support.origins.CHUNK", 20)
    monkeypatch.setattr(client, "SILENCE_SECONDS", 0.4)
    monkeypatch.setattr(client, "TIMEOUT_SECONDS", 0.5)
    server.files["/f"], server.rate = DATA[:700], 1000
    assert (await deliver(url))[0].read_bytes() == DATA[:700]


def offering(server, names):
    def answer(request):
        name = names[int(request.query["id"])]
        return web.Response(
            text=name, headers={"Content-Disposition": f"attachment; filename*=UTF-8''{name}"}
        )

    server.intercept = answer


async def test_only_names_that_clash_give_way_to_those_that_the_server_offers(deliver, server):
    offering(server, ["a.bin", "..%2Fb.bin", "c.bin"])
    copies = await deliver([f"{server.url}/{tail}" for tail in ("get?id=0", "get?id=1", "own?id=2")])
    assert {each.name: each.read_text() for each in copies} == {
        "a.bin": "a.bin",
        "b.bin": "..%2Fb.bin",
        "own": "c.bin",
    }


@pytest.mark.parametrize("name", ["same", "..", ".profile", "-rf", "a%5Cb", "%1B%5B2J"])
async def test_an_offered_name_that_is_unsafe_or_clashes_too_parts_nothing(send, server, name):
    offering(server, [name, name])
    with pytest.raises(ShiftcastError, match=f"would both arrive as {'same' if name == 'same' else 'get'};"):
        await send([f"{server.url}/get?id={n}" for n in range(2)])


@pytest.fixture
def latest(server):
    """It redirects to the first of two files that is there. They differ only in their bytes and paths."""
    server.etag, server.headers = False, {"Last-Modified": "Thu, 01 Jan 2015 00:00:00 GMT"}
    server.files.update({"/1/f": noise(900_000), "/2/f": bytes(900_000)})

    def lead_on(request):
        if request.path == "/f":
            return redirect("/1/f" if "/1/f" in server.files else "/2/f")

    server.intercept = lead_on
    return server.url + "/f"


async def test_the_cache_does_not_answer_for_a_redirect_that_has_moved_on(deliver, server, latest):
    assert (await deliver(latest))[0].read_bytes() == server.files.pop("/1/f")
    assert (await deliver(latest))[0].read_bytes() == server.files["/2/f"]


async def test_a_redirect_that_moves_on_midway_mixes_no_files(deliver, server, latest):
    lead_on = server.intercept

    def withdraw(request):
        if server.sent > 1:
            server.files.pop("/1/f", None)
        return lead_on(request)

    server.intercept = withdraw
    with pytest.raises(ShiftcastError, match="changed during the transfer"):
        await deliver(latest)


@pytest.mark.parametrize("body", [b"", "<html>sign in".encode("utf-16")])
async def test_an_empty_page_or_one_in_utf_16_is_not_the_file(send, server, url, body):
    server.intercept = lambda request: web.Response(body=body, content_type="text/html")
    with pytest.raises(ShiftcastError, match="web page"):
        await send(url)


@pytest.mark.parametrize("body", [b"\n<!DOCTYPE html><title>Sign in</title>", b"see <html> for more"])
async def test_plain_text_behind_a_redirect_is_a_page_if_it_starts_as_one(deliver, server, url, body):
    server.intercept = lambda request: (
        web.Response(body=body, content_type="text/plain") if request.path == "/login" else redirect("/login")
    )
    if b"Sign in" in body:
        with pytest.raises(ShiftcastError, match="a web page, not the file"):
            await deliver(url)
    else:
        assert (await deliver(url))[0].read_bytes() == body
