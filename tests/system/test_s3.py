"""`send s3://...` against moto's server, with dummy keys and no look-up of metadata."""

import contextlib
import logging

import boto3
import pytest
from aiohttp import web
from moto.s3.models import s3_backends
from moto.server import ThreadedMotoServer

from shiftcast.node import ShiftcastError
from shiftcast.node.origins import remote
from shiftcast.node.origins.client import Client
from shiftcast.node.origins.s3 import Bucket
from shiftcast.node.origins.store import RemoteFile
from support.origins import WebServer, contents, keep_to_endpoint, upload_in_parts
from support.trees import noise

PART = 5 << 20


@pytest.fixture(scope="module")
def s3():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(logging.getLogger("werkzeug"), "disabled", True)
        (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
        keep_to_endpoint(patch, "http://{}:{}".format(*server.get_host_and_port()))
        (client := boto3.client("s3")).create_bucket(Bucket="bucket")
        yield client
        server.stop()


@pytest.fixture
def backend(s3):
    return s3_backends["123456789012"]["aws"]


@pytest.fixture
def deliver(swarm, s3, tmp_path):
    async def run(url, **keywords):
        sender = await swarm.send(url, cache=tmp_path / "cache", **keywords)
        return (await swarm.get(sender).wait())[0]

    return run


@pytest.fixture
def fails(swarm, s3, tmp_path):
    async def run(url, cause):
        with pytest.raises(ShiftcastError, match=cause) as raised:
            await (await swarm.send(url, cache=tmp_path / "cache")).wait()
        assert "SECRET" not in str(raised.value)

    return run


def test_a_prefix_of_2500_objects_arrives_whole(backend, peers, tmp_path):
    objects = {f"{n % 50}/shard {n}+é%41.bin": noise(n, n) for n in range(2500)}
    for key, data in {**objects, "hollow/": b""}.items():
        backend.put_object("bucket", f"data/set/{key}", data)
    backend.put_object("bucket", "data/set-2/other", b"not under the prefix")
    sender = peers.start("send", "s3://bucket/data/set", "--receivers", 1, "--cache", tmp_path / "cache")
    receiver = peers.start("get", sender.ticket, tmp_path / "out")
    assert (receiver.finish(), sender.finish()) == (0, 0)
    assert contents(tmp_path / "out/set") == objects and (tmp_path / "out/set/hollow").is_dir()
    assert "SECRET" not in repr([sender.events, receiver.events, contents(tmp_path / "cache")])


async def test_a_key_is_an_object_unless_it_ends_in_a_slash(s3, deliver):
    for key in ("both", "both/a", "both/b.tmp"):
        s3.put_object(Bucket="bucket", Key=key, Body=key.encode())
    assert (await deliver("s3://bucket/both")).read_bytes() == b"both"
    assert contents(await deliver("s3://bucket/both/", exclude=["*.tmp"])) == {"a": b"both/a"}


@pytest.mark.parametrize(
    "sizes", [[1000], [PART, 1000], [PART, PART + 1, 1000]], ids=["single", "parts", "uneven"]
)
async def test_an_etag_is_checked_where_it_can_be(s3, backend, deliver, fails, tmp_path, sizes):
    where, parts = {"Bucket": "bucket", "Key": f"etag{len(sizes)}"}, [noise(size, size) for size in sizes]
    if len(parts) == 1:
        s3.put_object(**where, Body=parts[0])
    else:
        upload_in_parts(s3, where["Key"], parts)
    stored, url, data = (
        backend.get_object("bucket", where["Key"]),
        f"s3://bucket/{where['Key']}",
        b"".join(parts),
    )
    if len(parts) < 3:
        stored.value = data[::-1]
        await fails(url, "does not match its origin's MD5")
        stored.value = data
    assert (await deliver(url)).read_bytes() == data


async def test_the_etag_of_an_object_under_kms_is_not_taken_for_its_md5(s3, backend, deliver):
    s3.put_object(Bucket="bucket", Key="kms", Body=b"plain", ServerSideEncryption="aws:kms")
    backend.get_object("bucket", "kms")._etag = "0" * 32
    assert (await deliver("s3://bucket/kms")).read_bytes() == b"plain"


async def test_an_object_that_is_replaced_after_the_listing_fails_the_send(s3, backend, fails, monkeypatch):
    backend.put_object("bucket", "moving/a", b"old")
    monkeypatch.setattr(remote, "check_room", lambda *_: backend.put_object("bucket", "moving/a", b"new"))
    await fails("s3://bucket/moving", "s3://bucket/moving/a changed during the transfer")


async def test_what_is_missing_or_private_is_named_and_a_public_object_needs_no_keys(
    s3, deliver, fails, monkeypatch
):
    s3.put_object(Bucket="bucket", Key="public", Body=b"open", ACL="public-read")
    s3.put_object(Bucket="bucket", Key="private/a", Body=b"closed")
    await fails("s3://absent/key", r"404 Not Found \(NoSuchBucket\)")
    await fails("s3://bucket/absent", "no such object or prefix")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    await fails("s3://bucket/private/", "403 Forbidden.*no credentials were found")
    assert (await deliver("s3://bucket/public")).read_bytes() == b"open"
    monkeypatch.setenv("AWS_PROFILE", "absent")
    await fails("s3://bucket/public", "ProfileNotFound; check the AWS profile")


async def test_an_empty_object_with_a_folders_name_is_only_its_marker(s3, deliver):
    for key, data in {"set": b"", "set/empty": b"", "set/train": b"", "set/train/a": b"a"}.items():
        s3.put_object(Bucket="bucket", Key=key, Body=data)
    assert contents(await deliver("s3://bucket/set")) == {"empty": b"", "train/a": b"a"}
    assert (await deliver("s3://bucket/set/empty")).read_bytes() == b""


async def test_html_is_an_object_like_any_other(s3, deliver):
    s3.put_object(Bucket="bucket", Key="about", Body=b"<html>", ContentType="text/html")
    assert (await deliver("s3://bucket/about")).read_bytes() == b"<html>"


@pytest.fixture
async def store(s3, monkeypatch):
    """In moto's place, for what it does not imitate."""
    async with WebServer() as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
        yield server


@pytest.mark.parametrize("key", ["d/a", "d", "d/"])
async def test_a_bucket_in_another_region_is_signed_for_there(store, deliver, key):
    def answer(request):
        if "/eu-west-1/" not in request.headers.get("Authorization", ""):
            return web.Response(status=301, headers={"x-amz-bucket-region": "eu-west-1"})
        if "list-type" in request.query:
            item = "<Key>d/a</Key><Size>6</Size><LastModified>2020-01-01T00:00:00Z</LastModified>"
            return web.Response(text=f"<ListBucketResult><Contents>{item}</Contents></ListBucketResult>")

    store.files["/far/d/a"], store.intercept = b"abroad", answer
    copy = await deliver(f"s3://far/{key}")
    assert (copy if key == "d/a" else copy / "a").read_bytes() == b"abroad"


async def test_a_directory_bucket_is_read_with_a_sessions_keys(store, deliver):
    def answer(request):
        if "session" in request.query:
            keys = "<AccessKeyId>a</AccessKeyId><SecretAccessKey>b</SecretAccessKey><SessionToken>c</SessionToken>"
            keys += "<Expiration>2099-01-01T00:00:00Z</Expiration>"
            return web.Response(text=f"<Result><Credentials>{keys}</Credentials></Result>")
        if request.headers.get("x-amz-s3session-token") != "c":
            return web.Response(status=403)

    store.files["/b--use1-az4--x-s3/key"], store.intercept = b"fast", answer
    assert (await deliver("s3://b--use1-az4--x-s3/key")).read_bytes() == b"fast"


async def test_an_object_is_asked_for_at_its_regions_own_endpoint(s3, monkeypatch):
    """Nothing is sent: the bucket is not listed, and its request is only made ready."""
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "eu-south-1")
    async with contextlib.AsyncExitStack() as stack:
        bucket, client = Bucket("s3://bucket/key"), Client(1, None, print)
        stack.push_async_callback(client.close)
        bucket._connect(client)
        request = await bucket.request(client, RemoteFile("key", 1, "", key="key"))
    assert request.url.host == "bucket.s3.eu-south-1.amazonaws.com"


async def test_an_etag_that_ends_in_minus_one_is_no_checksum(store, deliver):
    store.files["/b/key"], store.etag, store.headers = b"whole", False, {"ETag": f'"{"f" * 32}-1"'}
    assert (await deliver("s3://b/key")).read_bytes() == b"whole"


async def test_an_empty_object_takes_no_right_to_list(store, deliver):
    store.files["/b/key"] = b""
    store.intercept = lambda request: web.Response(status=403) if "list-type" in request.query else None
    assert (await deliver("s3://b/key")).read_bytes() == b""


async def test_a_listing_that_trickles_is_given_up_in_time(store, swarm, tmp_path):
    store.files["/b"], store.trickles = b" " * 10_000, lambda request: True
    with pytest.raises(ShiftcastError, match="cannot read s3://b: no answer from its endpoint"):
        await swarm.send("s3://b", cache=tmp_path, timeout=1.5)
