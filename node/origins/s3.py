"""An object, or all under a prefix, in S3 or a store like it: s3://bucket[/key].

botocore finds the credentials, region and endpoint, lists, and addresses and signs the client's requests.
"""

import asyncio
import re
import ssl
from collections.abc import AsyncIterator, Callable, Mapping
from functools import partial
from typing import Any, cast

from multidict import CIMultiDict
from yarl import URL

from ..errors import ShiftcastError
from ..tasks import abandonable
from ..text import printable
from .checksums import Checksum, PartsChecksum, from_headers, from_hex
from .client import Client, HttpRequest, Response, Stalled, Transient, status_text, unreadable
from .store import RemoteFile, RemoteStore, missing_extra

_URL = re.compile(r"(?P<bucket>[\w.-]{1,255})(?:/(?P<key>.*))?", re.ASCII | re.DOTALL)
_OF_PARTS = re.compile(r"([0-9a-f]{32})-([0-9]{1,5})")
CALL_SECONDS = 120.0  # enough to type a profile's one-time code


class _Signed(Exception):
    """Takes a request away from botocore at the moment when it would send it."""

    def __init__(self, request: HttpRequest) -> None:
        self.request = request


class Bucket(RemoteStore):
    connections = 32
    server = "s3"

    def __init__(self, text: str) -> None:
        if not (match := _URL.fullmatch(text.partition("://")[2])):
            raise ShiftcastError("a bucket's URL is s3://bucket[/prefix], with no keys; check it")
        try:
            import botocore.session
        except ImportError:
            raise missing_extra("s3") from None
        self._session = botocore.session.get_session()
        self._bucket, self._key = match["bucket"], match["key"] or ""
        self._is_signed = True
        self._s3: Any = None
        self.shown = self.identity = printable(text.rstrip("/"))

    async def list(self, client: Client) -> AsyncIterator[RemoteFile]:
        """A key without a final slash is an object if there is one, unless that is only a folder's marker."""
        await self._call(client, partial(self._connect, client))
        folder = self._key.removesuffix("/")
        name = (folder or self._bucket).rpartition("/")[2]
        self.identity = f"{self._s3.meta.endpoint_url} {self._bucket}/{folder}"
        head = await self._head(client, folder) if folder == self._key != "" else {}
        found = False
        if not head.get("ContentLength"):
            async for item in self._objects(client, prefix := folder and folder + "/", optional=bool(head)):
                found = True
                yield _file(f"{name}/{item['Key'][len(prefix) :]}", item["Key"], item["Size"], item)
        if head and not found:
            yield _file(name, folder, head.get("ContentLength"), head)
        elif not found:
            raise unreadable(self.shown, "there is no such object or prefix; check the URL")

    async def _objects(self, client: Client, prefix: str, *, optional: bool) -> AsyncIterator[Any]:
        """An `optional` listing may be refused, since reading an object takes no right to list."""
        arguments = {"Bucket": self._bucket, "Prefix": prefix}
        while True:
            page = await self._call(client, partial(self._s3.list_objects_v2, **arguments), optional=optional)
            for item in page.get("Contents", ()):
                yield item
            if not page.get("IsTruncated"):
                return
            if (token := page.get("NextContinuationToken")) in (None, arguments.get("ContinuationToken")):
                raise unreadable(self.shown, "its listing breaks off; check the endpoint")
            arguments["ContinuationToken"], optional = token, False

    def _connect(self, client: Client) -> None:
        from botocore import UNSIGNED
        from botocore.config import Config

        self._is_signed = self._session.get_credentials() is not None  # a public bucket needs none
        config = Config(
            signature_version=None if self._is_signed else UNSIGNED,
            response_checksum_validation="when_required",
            retries={"total_max_attempts": 1},
            connect_timeout=10,
            read_timeout=20,
            max_pool_connections=self.connections,
        )
        self._s3 = self._session.create_client("s3", config=config)
        self._s3.meta.events.register("before-send.s3.GetObject", _take_request)
        if bundle := self._session.get_config_variable("ca_bundle"):
            client.tls = ssl.create_default_context(cafile=bundle)

    async def _head(self, client: Client, key: str, **parameters: object) -> Any:
        """Empty if it is refused. A listing will give the cause, which a HEAD cannot."""
        ask = partial(self._s3.head_object, Bucket=self._bucket, Key=key, **parameters)
        return await self._call(client, ask, optional=True)

    async def _call(self, client: Client, work: Callable[[], Any], *, optional: bool = False) -> Any:
        """The answer to an `optional` call is empty if it is refused."""
        return await client.persist(self.shown, self.advice, partial(self._attempt, client, work, optional))

    async def _attempt(self, client: Client, work: Callable[[], Any], optional: bool = False) -> Any:
        """botocore's failures as the client's. Its own messages can hold keys."""
        from botocore import exceptions

        try:
            return await asyncio.wait_for(abandonable(work), min(CALL_SECONDS, client.timeout))
        except exceptions.ClientError as error:
            head, code = error.response["ResponseMetadata"], error.response.get("Error", {}).get("Code", "")
            status = head["HTTPStatusCode"]
            if isinstance(failure := client.failure(status, head["HTTPHeaders"]), Transient):
                raise failure from None
            if optional:
                return {}
            cause = status_text(status) + (f" ({code})" if re.fullmatch("[A-Za-z]{1,64}", code or "") else "")
            raise unreadable(self.shown, f"{cause}; {self.advice(status)}") from None
        except exceptions.SSLError:
            cause = "TLS failed; name a private authority's certificate in AWS_CA_BUNDLE"
        except (TimeoutError, exceptions.ReadTimeoutError, exceptions.ConnectTimeoutError):
            raise Stalled("no answer from its endpoint") from None
        except (exceptions.ConnectionError, exceptions.HTTPClientError):
            raise Transient("no answer from its endpoint") from None
        except Exception as error:  # its parsers and credential providers raise all kinds
            cause = f"{type(error).__name__}; check the AWS profile, credentials and endpoint"
        raise unreadable(self.shown, cause)

    async def request(self, client: Client, file: RemoteFile) -> HttpRequest:
        """A presigned URL would not do: botocore makes those by other rules, which some buckets refuse."""

        def sign() -> HttpRequest:
            try:
                self._s3.get_object(Bucket=self._bucket, Key=file.key)
            except _Signed as signed:
                return signed.request
            raise AssertionError("botocore has sent the request itself")

        return cast(HttpRequest, await self._attempt(client, sign))

    def advice(self, status: int) -> str:
        if status == 404:
            return "check the bucket and key"
        if not self._is_signed:
            return "no credentials were found, so set AWS_PROFILE or AWS_ACCESS_KEY_ID"
        return "check the credentials and region, that they may list and get it, and that it is not archived"

    def label(self, file: RemoteFile) -> str:
        return f"s3://{self._bucket}/{printable(file.key, 200)}"

    def is_pinned(self, file: RemoteFile, headers: Mapping[str, str]) -> bool:
        return headers.get("ETag", "").removeprefix("W/").strip('"') == file.version

    async def checksum(self, client: Client, file: RemoteFile, first: Response | None) -> Checksum | None:
        """An ETag is made of MD5s, unless the object is encrypted with KMS or the customer's key. MinIO and its
        forks end other ETags in "-1", and some stores count chunks of their own, which are not parts."""
        if first and _has_plain_etag(first.headers) and (checksum := from_hex("md5", file.version)):
            return checksum
        if not (headers := await self._describe(client, file, ChecksumMode="ENABLED")):
            return None
        if (checksum := from_headers(headers, whole=True)) or not _has_plain_etag(headers):
            return checksum
        if not (match := _OF_PARTS.fullmatch(file.version)) or (count := int(match[2])) < 2:
            return from_hex("md5", file.version)
        ends = [await self._describe(client, file, PartNumber=number) for number in (1, count)]
        part, last = (int(each.get("Content-Length", 0)) for each in ends)
        is_even = 0 < last <= part and part * (count - 1) + last == file.size
        return PartsChecksum(bytes.fromhex(match[1]), part) if is_even else None

    async def _describe(self, client: Client, file: RemoteFile, **parameters: object) -> Mapping[str, str]:
        """Empty if the store does not take such a request."""
        head = await self._head(client, file.key, **parameters)
        headers = CIMultiDict[str](head["ResponseMetadata"]["HTTPHeaders"] if head else {})
        return headers if self.is_pinned(file, headers) else {}


def _file(path: str, key: str, size: int | None, described: Any) -> RemoteFile:
    etag, date = described.get("ETag", "").strip('"'), described.get("LastModified")
    return RemoteFile(path, size, etag, date and date.timestamp(), key, ranges=bool(etag and size))


def _take_request(request: Any, **_: object) -> None:
    headers = {
        name: each if isinstance(each, str) else each.decode() for name, each in request.headers.items()
    }
    raise _Signed(HttpRequest(URL(request.url, encoded=True), headers))


def _has_plain_etag(headers: Mapping[str, str]) -> bool:
    return (
        headers.get("x-amz-server-side-encryption", "AES256") == "AES256"
        and "x-amz-server-side-encryption-customer-algorithm" not in headers
        and headers.get("x-amz-storage-class") != "EXPRESS_ONEZONE"
    )
