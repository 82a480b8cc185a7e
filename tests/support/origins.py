"""Servers on loopback for `send URL` to read: a web server that can misbehave, and a hub."""

import asyncio
import contextlib
import hashlib
import os
import socket
import time

from aiohttp import web

from shiftcast.node import ShiftcastError

CHUNK = 64 << 10


def keep_to_loopback(monkeypatch):
    """No proxy, and no name resolves: a client that ignores its local endpoint fails instead of going out."""
    resolve = socket.getaddrinfo

    def only_loopback(host, *rest, **keywords):
        assert host in ("127.0.0.1", b"127.0.0.1"), f"a test tried to reach {host}"
        return resolve(host, *rest, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


def keep_to_endpoint(monkeypatch, url, region="us-east-1"):
    """botocore gets a local endpoint, dummy keys, none of the user's settings and no look-up of metadata."""
    keep_to_loopback(monkeypatch)
    monkeypatch.setenv("BOTO_CONFIG", os.devnull)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in {
        "ENDPOINT_URL": url,
        "ACCESS_KEY_ID": "SECRETID",
        "SECRET_ACCESS_KEY": "SECRETKEY",
        "DEFAULT_REGION": region,
        "EC2_METADATA_DISABLED": "true",
        "CONFIG_FILE": os.devnull,
        "SHARED_CREDENTIALS_FILE": os.devnull,
        "REQUEST_CHECKSUM_CALCULATION": "when_required",
    }.items():
        monkeypatch.setenv("AWS_" + name, value)


def upload_in_parts(s3, key, parts):
    where = {"Bucket": "bucket", "Key": key}
    upload = {**where, "UploadId": s3.create_multipart_upload(**where)["UploadId"]}
    listed = [
        {"PartNumber": n, "ETag": s3.upload_part(**upload, PartNumber=n, Body=part)["ETag"]}
        for n, part in enumerate(parts, 1)
    ]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": listed})


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def answers(*responses):
    """An `intercept` that gives these in turn. None leaves one request to the server."""
    left = list(responses)
    return lambda request: left.pop(0) if left else None


class WebServer:
    """Serves `files` by path. `intercept(request)` may answer in its place, and the other attributes are its habits."""

    def __init__(self, tls=None):
        self._tls = tls
        self.files, self.headers, self.requests = {}, {}, []
        self.ranges = self.length = self.etag = True
        self.intercept = lambda request: None
        self.rate = None  # bytes a second, over all connections
        self.range_status = 206
        self.trickles = lambda request: False  # whether its answer comes a byte at a time
        self.cuts = []  # after how many bytes each of the next long answers breaks off
        self.hold_at = None  # bytes from this offset on wait for `release`
        self.sent = self.busy = 0
        self._released = asyncio.Event()
        self._free_at = 0.0

    async def __aenter__(self):
        self._runner = web.ServerRunner(
            web.Server(self._answer, handler_cancellation=True, access_log=None), shutdown_timeout=0.1
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, ssl_context=self._tls).start()
        self.url = f"{'https' if self._tls else 'http'}://127.0.0.1:{self._runner.addresses[0][1]}"
        return self

    async def __aexit__(self, *_):
        await self._runner.cleanup()

    def release(self):
        self._released.set()

    def hang_up(self):
        for connection in self._runner.server.connections:
            connection.force_close()

    async def _answer(self, request):
        self.requests.append(request)
        if (response := self.intercept(request)) is not None:
            return response
        if (data := self.files.get(request.path)) is None:
            return web.Response(status=404)
        response, wanted = web.StreamResponse(headers=self.headers), range(len(data))
        if self.etag:
            response.etag = f"{hash(data):x}"
        if self.ranges and "Range" in request.headers:
            if not (wanted := wanted[request.http_range]):
                return web.Response(status=416)
            response.set_status(self.range_status)
            response.headers["Content-Range"] = f"bytes {wanted[0]}-{wanted[-1]}/{len(data)}"
        if self.length:
            response.content_length = len(wanted)
        cut = self.cuts.pop(0) if self.cuts and len(wanted) > self.cuts[0] else None
        self.busy += 1
        try:
            await response.prepare(request)
            if self.trickles(request):
                for offset in wanted:
                    await response.write(data[offset : offset + 1])
                    await asyncio.sleep(0.05)
                return response
            await self._write(response, memoryview(data), wanted[: 0 if request.method == "HEAD" else cut])
            if cut is not None:
                request.transport.close()
        except ConnectionError:
            pass
        finally:
            self.busy -= 1
        return response

    async def _write(self, response, data, wanted):
        for offset in wanted[::CHUNK]:
            chunk = data[offset : min(offset + CHUNK, wanted.stop)]
            if self.hold_at is not None and offset + len(chunk) > self.hold_at:
                await self._released.wait()
            if self.rate:
                self._free_at = max(self._free_at, time.monotonic() - 0.05) + len(chunk) / self.rate
                await asyncio.sleep(self._free_at - time.monotonic())
            await response.write(chunk)
            self.sent += len(chunk)


class Hub:
    """Makes `server` a hub of one repository, with its large files at `storage` and two files to a page."""

    COMMIT = "c0" * 20

    def __init__(self, server, storage, files, kind="model"):
        self._server, self._storage, self.items, self._commits = server, storage, {}, {}
        self._api = f"/api/{kind}s/org/model/"
        self._files = ("" if kind == "model" else f"/{kind}s") + "/org/model/resolve/"
        self.commit(self.COMMIT, files, "main", "refs/pr/1")
        server.intercept = self._answer

    def commit(self, commit, files, *refs):
        self._commits |= dict.fromkeys((commit, *refs), commit)
        items = self.items[commit] = []
        for path, data in files.items():
            oid = hashlib.sha1(b"blob %d\0" % len(data) + data).hexdigest()
            items.append({"type": "file", "path": path, "size": len(data), "oid": oid})
            if len(data) > 1000:
                large = {"oid": hashlib.sha256(data).hexdigest(), "size": len(data), "pointerSize": 130}
                items[-1] |= {"oid": "0" * 40, "lfs": large}
            (self._storage if len(data) > 1000 else self._server).files[f"{self._files}{commit}/{path}"] = (
                data
            )

    def _answer(self, request):
        if request.method == "HEAD" and "hf_hub" in request.headers.get("User-Agent", ""):
            return self._describe(*request.path.removeprefix(self._files).split("/", 1))
        if request.path in self._storage.files:
            return web.Response(status=302, headers={"Location": self._storage.url + request.raw_path})
        call, _, rest = request.path.removeprefix(self._api).partition("/")
        if call == "revision" and rest in self._commits:
            revision = {"id": "org/model", "sha": self._commits[rest]}
            return web.json_response(revision | {"lastModified": "2024-05-06T07:08:09.000Z"})
        commit, slash, folder = rest.partition("/")
        if call != "tree" or commit not in self.items:
            return None
        page = int(request.query.get("cursor", 0))
        if not (items := [each for each in self.items[commit] if each["path"].startswith(folder + slash)]):
            return None
        following = request.url.update_query(cursor=page + 2)
        link = {"Link": f'<{following}>; rel="next"'} if items[page + 2 :] else {}
        return web.json_response(items[page : page + 2], headers=link)

    def _describe(self, revision, path):
        """As huggingface_hub asks before it downloads a large file."""
        headers = {"X-Repo-Commit": (commit := self._commits[revision])}
        for item in self.items[commit]:
            if item["path"] == path and "lfs" in item:
                headers |= {"X-Linked-ETag": item["lfs"]["oid"], "X-Linked-Size": str(item["size"])}
                headers["Location"] = f"{self._storage.url}{self._files}{commit}/{path}"
                return web.Response(status=302, headers=headers)
        return web.Response(status=404, headers=headers | {"X-Error-Code": "EntryNotFound"})


async def delivered(swarm, sender):
    """The top-level paths at a receiver, or the sender's failure."""
    receiver = swarm.get(sender)
    try:
        await sender.wait()
    except ShiftcastError:
        await receiver.kill()
        with contextlib.suppress(ShiftcastError, AssertionError):
            await receiver.wait()
        raise
    return await receiver.wait()
