"""`send URL` against nginx, `rclone serve s3` and SeaweedFS, each in a network namespace. Absent ones are skipped."""

import contextlib
import ctypes
import gzip
import json
import os
import signal
import socket
import subprocess
import threading
import time
from urllib.parse import quote

import boto3
import pytest
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from shiftcast.node import ShiftcastError, SourceChangedError
from shiftcast.node.origins.job import FileJob
from support.namespaces import isolated
from support.origins import contents, delivered, keep_to_endpoint, keep_to_loopback, upload_in_parts
from support.trees import noise
from support.web import tool

PORT = 8333
URL = f"http://127.0.0.1:{PORT}"
DATA = noise(6_000_000)
TEXT = b"".join(b"%d\n" % n for n in range(200_000))
PART = 5 << 20
ODD_NAMES = ["a b+c", "é 😀", "100%", "%41", "q?x=1&y#z", "a=b;c,d@e:f", "~!$'()*[]"]
NGINX = """
    daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
    http {
        client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
        access_log access.log; types { text/html html; text/plain txt; } default_type application/octet-stream;
        upstream mirrors { server 127.0.0.1:8401; server 127.0.0.1:8402; }
        limit_conn_zone $binary_remote_addr zone=clients:1m;
        server { listen 127.0.0.1:8401; root www; }
        server { listen 127.0.0.1:8402; root mirror; }
        server {
            listen 127.0.0.1:8333; root www;
            location /no-ranges/ { alias www/; max_ranges 0; }
            location /no-etag/ { alias www/; etag off; }
            location /one-connection/ { alias www/; limit_conn clients 1; limit_rate 20m; }
            location /slow/ { alias www/; limit_rate 2m; }
            location /gzip/ { alias www/; gzip on; gzip_types *; gzip_static on; }
            location /packed/ { alias www/; gzip_static always; }
            location /unpacked/ { alias www/; gzip_static always; gunzip on; }
            location /filtered/ { alias www/; sub_filter_types *; sub_filter absent x; sub_filter_last_modified on; }
            location /balanced/ { proxy_pass http://mirrors/; proxy_max_temp_file_size 0; }
            location /moved/ { rewrite ^/moved(.*) $1 redirect; }
            location /private/ { return 302 /login.html; }
            location /app/ { try_files $uri /login.html; }
        }
    }
"""


class Server(contextlib.ExitStack):
    def __init__(self, command, folder):
        super().__init__()
        self._command, self.folder, self._restarts = command, folder, []

    def start(self):
        with open(self.folder / "log", "ab") as log:
            self._process = subprocess.Popen(self._command, cwd=self.folder, stdout=log, stderr=log)
        self.callback(self._process.wait)
        self.callback(self._process.send_signal, signal.SIGKILL)
        self.until(lambda: socket.create_connection(("127.0.0.1", PORT)).close())

    def restart(self):
        """Returns while it is down."""
        self.close()
        (later := threading.Timer(0.3, self.start)).start()
        self._restarts.append(later)

    def __exit__(self, *details):
        for later in self._restarts:
            later.join()
        return super().__exit__(*details)

    def until(self, work):
        deadline = time.monotonic() + 60
        while True:
            try:
                return work()
            except (OSError, BotoCoreError, ClientError):
                assert self._process.poll() is None, (self.folder / "log").read_text()
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)


@contextlib.contextmanager
def running(command, folder):
    """Meanwhile this thread is in the server's namespace, with every thread and process that it starts."""
    setns = ctypes.CDLL(None).setns
    with (
        isolated(command[0]) as network,
        open("/proc/thread-self/ns/net") as home,
        open(f"/run/netns/{network.host().namespace}") as space,
        Server(command, folder) as server,
    ):
        assert setns(space.fileno(), 0) == 0
        try:
            server.start()
            yield server
        finally:
            assert setns(home.fileno(), 0) == 0


@pytest.fixture
def deliver(swarm, tmp_path):
    async def run(url):
        sender = await swarm.send(url, cache=tmp_path / "cache", receivers=1)
        return (await delivered(swarm, sender))[0]

    return run


@pytest.fixture
def midway(monkeypatch):
    """Does something once, before the first request for bytes past the first megabyte."""
    actions, open_piece = [], FileJob.open

    async def interrupted(job, piece):
        while piece.position > 1 << 20 and actions:
            actions.pop()()
        return await open_piece(job, piece)

    monkeypatch.setattr(FileJob, "open", interrupted)
    yield actions.append
    assert not actions


def put(path, data, mtime=1_600_000_000):
    path.parent.mkdir(exist_ok=True)
    (new := path.with_name("new")).write_bytes(data)
    os.utime(new, (mtime, mtime))
    new.replace(path)


class TestNginx:
    @pytest.fixture
    def nginx(self, tmp_path, monkeypatch):
        keep_to_loopback(monkeypatch)
        monkeypatch.setenv("NETRC", os.devnull)
        put(tmp_path / "nginx.conf", NGINX.encode())
        put(tmp_path / "www/f", DATA)
        put(tmp_path / "mirror/f", DATA, 1_700_000_000)
        put(tmp_path / "www/login.html", b"<html>Sign in</html>")
        with running(["nginx", "-p", f"{tmp_path}/", "-c", "nginx.conf", "-e", "stderr"], tmp_path) as server:
            yield server

    @pytest.mark.parametrize(
        "place",
        ["", "/no-ranges", "/no-etag", "/one-connection", "/gzip", "/filtered", "/balanced", "/moved"],
    )
    async def test_a_file_arrives(self, nginx, deliver, place):
        assert (await deliver(f"{URL}{place}/f")).read_bytes() == DATA

    async def test_small_files_and_odd_names_arrive(self, nginx, swarm, tmp_path):
        files = {
            "empty": b"",
            "one": b"1",
            "a.html": b"<html>",
            **{name: name.encode() for name in ODD_NAMES},
        }
        for name, data in files.items():
            put(tmp_path / "www" / name, data)
        sender = await swarm.send([f"{URL}/{quote(name)}" for name in files], cache=tmp_path / "cache")
        assert {each.name: each.read_bytes() for each in await swarm.get(sender).wait()} == files

    @pytest.mark.parametrize("place", ["gzip", "packed", "unpacked"])
    async def test_a_file_with_a_packed_twin_arrives_as_curl_gets_it(self, nginx, deliver, tmp_path, place):
        put(tmp_path / "www/a.txt", TEXT)
        put(tmp_path / "www/a.txt.gz", packed := gzip.compress(TEXT, 1))
        assert (await deliver(f"{URL}/{place}/a.txt")).read_bytes() == (packed if place == "packed" else TEXT)

    @pytest.mark.parametrize("path", ["private/f", "private/a.html", "app/f"])
    async def test_a_sign_in_page_is_refused(self, nginx, deliver, path):
        with pytest.raises(ShiftcastError, match="a web page, not the file"):
            await deliver(f"{URL}/{path}")

    @pytest.mark.parametrize("place", ["", "/no-etag"])
    async def test_a_file_that_is_replaced_is_never_mixed(self, nginx, deliver, midway, tmp_path, place):
        midway(lambda: put(tmp_path / "www/f", DATA[::-1], 1_700_000_000))
        try:
            copy = await deliver(f"{URL}{place}/f")
        except SourceChangedError:
            return
        assert copy.read_bytes() == DATA[::-1]

    async def test_a_file_that_is_only_touched_arrives(self, nginx, deliver, midway, tmp_path):
        midway((tmp_path / "www/f").touch)
        assert (await deliver(f"{URL}/f")).read_bytes() == DATA

    async def test_a_restart_is_outlasted(self, nginx, deliver, midway):
        midway(nginx.restart)
        assert (await deliver(f"{URL}/slow/f")).read_bytes() == DATA


def rclone(folder):
    (folder / "store").mkdir()
    return f"rclone serve s3 store --config {os.devnull} --addr 127.0.0.1:{PORT} --auth-key SECRETID,SECRETKEY".split()


def seaweedfs(folder):
    """It makes sockets with fixed names in /tmp, so its folder is mounted there for it alone."""
    keys = [{"accessKey": "SECRETID", "secretKey": "SECRETKEY"}]
    user = {"name": "test", "credentials": keys, "actions": ["Admin", "Read", "List", "Write"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [user]}))
    script = (
        'exec 3<"$0"; mount --bind . /tmp && cd /tmp && exec /proc/self/fd/3 server -dir=. -ip=127.0.0.1 '
        f"-ip.bind=127.0.0.1 -s3 -s3.port={PORT} -s3.config=s3.json -master.telemetry=false "
        "-master.volumeSizeLimitMB=100 -volume.max=30 -volume.minFreeSpace=0"
    )
    return ["unshare", "--mount", "sh", "-c", script, tool("weed")]


@pytest.fixture(scope="class", params=[rclone, seaweedfs])
def server(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("s3")
    with pytest.MonkeyPatch.context() as patch:
        keep_to_endpoint(patch, URL)
        with running(request.param(folder), folder) as started:
            yield started


@pytest.fixture(scope="class")
def s3(server):
    client = boto3.client("s3", config=Config(retries={"total_max_attempts": 1}))
    # After "Expect: 100-continue" and an empty body, botocore 1.36 waits in vain for rclone.
    client.meta.events.register("before-sign.s3", lambda request, **_: request.headers.__delitem__("Expect"))
    server.until(lambda: client.create_bucket(Bucket="bucket"))
    server.until(lambda: client.put_object(Bucket="bucket", Key="first", Body=DATA))
    return client


class TestS3:
    @pytest.mark.parametrize("size", [0, 1, 300_000, 2 * len(DATA)])
    async def test_an_object_arrives(self, s3, deliver, size):
        s3.put_object(Bucket="bucket", Key=f"single/{size}", Body=(data := (DATA * 2)[:size]))
        assert (await deliver(f"s3://bucket/single/{size}")).read_bytes() == data

    @pytest.mark.parametrize("sizes", [[1000], [PART, PART, 1000], [PART, PART + 1, 1000]], ids=str)
    async def test_an_object_that_was_uploaded_in_parts_arrives(self, s3, deliver, sizes):
        upload_in_parts(s3, key := f"parts/{sum(sizes)}", parts := [DATA[-size:] for size in sizes])
        assert (await deliver(f"s3://bucket/{key}")).read_bytes() == b"".join(parts)
        assert contents(await deliver("s3://bucket/parts/"))[str(sum(sizes))] == b"".join(parts)

    @pytest.mark.parametrize("slash", ["", "/"])
    async def test_a_prefix_with_odd_keys_arrives(self, s3, deliver, slash):
        objects = {"empty": b"", "a/b/c": TEXT, **{f"{name}/{name}": name.encode() for name in ODD_NAMES}}
        for key, data in {**objects, "../set-2/other": b"x"}.items():
            s3.put_object(Bucket="bucket", Key=os.path.normpath(f"set/{key}"), Body=data)
        assert contents(await deliver(f"s3://bucket/set{slash}")) == objects

    async def test_a_listing_of_several_pages_arrives(self, s3, deliver):
        objects = {f"{n % 3}/{n}": b"%d" % n for n in range(1010)}
        for key, data in objects.items():
            s3.put_object(Bucket="bucket", Key=f"many/{key}", Body=data)
        assert contents(await deliver("s3://bucket/many")) == objects

    async def test_an_object_that_is_stored_packed_arrives_as_botocore_gets_it(self, s3, deliver):
        where = {"Bucket": "bucket", "Key": "packed.txt"}
        s3.put_object(**where, Body=gzip.compress(TEXT, 1), ContentEncoding="gzip", ContentType="text/plain")
        assert (await deliver("s3://bucket/packed.txt")).read_bytes() == s3.get_object(**where)["Body"].read()

    async def test_a_presigned_url_is_a_web_file(self, s3, deliver):
        signer = boto3.client("s3", config=Config(signature_version="s3v4"))
        url = signer.generate_presigned_url("get_object", {"Bucket": "bucket", "Key": "first"})
        assert (await deliver(url)).read_bytes() == DATA

    async def test_what_is_missing_or_refused_is_named(self, s3, deliver, monkeypatch):
        with pytest.raises(ShiftcastError, match="no such object or prefix"):
            await deliver("s3://bucket/absent")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
        with pytest.raises(ShiftcastError, match=r"403 Forbidden.*check the credentials"):
            await deliver("s3://bucket/first")

    async def test_an_object_that_is_replaced_fails_the_send(self, s3, deliver, midway):
        s3.put_object(Bucket="bucket", Key="moving", Body=DATA)
        midway(lambda: s3.put_object(Bucket="bucket", Key="moving", Body=DATA[::-1]))
        with pytest.raises(SourceChangedError, match="s3://bucket/moving changed"):
            await deliver("s3://bucket/moving")

    async def test_a_restart_is_outlasted(self, server, s3, deliver, midway):
        midway(server.restart)
        assert (await deliver("s3://bucket/first")).read_bytes() == DATA
