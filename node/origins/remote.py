"""The origin of a send that names URLs. Its requests run on a loop of their own, beside the peer's."""

import asyncio
import contextlib
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from ..errors import ShiftcastError
from ..metadata.entries import Entries
from ..metadata.manifest import MAX_ENTRIES, check_limit
from ..source.origin import Origin
from ..source.stat_cache import StatCache
from ..tasks import TICK_SECONDS, ProgressCallback, background
from ..text import printable
from . import tree
from .cache import CacheFolder, cache_root, check_room, key_of, prune
from .client import Client
from .download import Downloader
from .hub import HubRepository
from .hub_cache import HubCacheLayout
from .job import FileJob, ListedUrl
from .s3 import Bucket
from .store import RemoteFile, RemoteStore
from .web import WebFile

STORES: dict[str, Callable[[str], RemoteStore]] = {
    "http": WebFile,
    "https": WebFile,
    "hf": HubRepository,
    "s3": Bucket,
}
POLL_SECONDS = 0.1
CLOSE_SECONDS = 2.0


def _store(url: str) -> RemoteStore:
    if (scheme := url.partition("://")[0].lower()) not in STORES:
        raise ShiftcastError(
            f"cannot send from {scheme}://; the URLs that work are https://, http://, hf:// and s3://"
        )
    return STORES[scheme](url)


class RemoteFiles(Origin):
    """The files of some URLs, and those of any paths that were named beside them."""

    is_local = False

    def __init__(
        self,
        urls: Sequence[str],
        paths: Sequence[str | os.PathLike[str]],
        exclude: Sequence[str],
        follow_links: bool,
        cache: str | os.PathLike[str] | None,
        timeout: float | None,
        hub_cache: bool = False,
    ) -> None:
        super().__init__(paths, exclude, follow_links)
        self._urls = [*dict.fromkeys(urls)]
        self._root = cache_root(cache)
        self._timeout = timeout
        self._hub_cache = hub_cache
        self._jobs: dict[bytes, FileJob] = {}  # by path
        self._entries = Entries()
        self._listed_bytes = 0
        self._is_listed = False
        self._failure: BaseException | None = None
        self._moved = threading.Event()
        self._thread: threading.Thread | None = None
        self._main: Future[asyncio.Task[None]] = Future()
        self._downloader: Downloader | None = None
        self._beat_at: float | None = None

    def rename(self, name: bytes) -> None:
        if self._hub_cache:
            raise ShiftcastError("--hub-cache gives the name that huggingface_hub looks for, so drop --as")
        super().rename(name)

    def list(
        self, progress: ProgressCallback, warn: Callable[[str], None], cache: StatCache | None
    ) -> Entries:
        stores = [_store(url) for url in self._urls]
        local = super().list(progress, warn, None) if self.paths else Entries()
        if self.is_relocatable and not self.paths:
            warn("--relocatable changes nothing, as it is for this machine's folders and not for URLs")
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._run(stores, local, warn)), name="shiftcast-origin", daemon=True
        )
        self._thread.start()

        def heartbeat() -> None:
            progress(0, self._listed_bytes + (self._downloader.unsized_bytes if self._downloader else 0))

        self._until(lambda: self._is_listed, heartbeat)
        return self._entries

    def locate(self, path: bytes) -> bytes:
        job = self._jobs.get(path)
        return job.path if job else super().locate(path)

    def may_change(self, path: bytes) -> bool:
        return path not in self._jobs

    def wait(self, index: int, stop: int, heartbeat: Callable[[], None]) -> None:
        if not (job := self._jobs.get(self._entries.path(index))):
            return
        self._until(lambda: job.ready >= stop, heartbeat)
        is_end, cache = stop == job.file.size, job.remote.cache
        if is_end and not job.checksum:  # it was all in the cache
            if cache.was_checked(job.key):
                return
            assert self._downloader
            self._main.result().get_loop().call_soon_threadsafe(self._downloader.ask_checksum, job, None)
        if is_end:
            self._until(lambda: _has_answer(job), heartbeat)
        if _has_answer(job) and job.checksum and (checksum := job.checksum.result()):
            job.feed(checksum, stop, heartbeat)
            if is_end and not checksum.matches():
                cache.discard(job.key)
                raise ShiftcastError(
                    f"{job.label} does not match its origin's {checksum.name}; it was damaged there or on the way, "
                    "so try again"
                )
        if is_end:
            cache.record_checked(job.key)

    def heartbeat(self) -> float:
        return self._beat_at or super().heartbeat()

    def close(self) -> None:
        if self._thread:
            task = self._main.result()
            with contextlib.suppress(RuntimeError):  # it has failed, and its loop is closed
                task.get_loop().call_soon_threadsafe(task.cancel)
            self._thread.join(CLOSE_SECONDS)  # a name look-up cannot be cancelled

    def _until(self, condition: Callable[[], bool], heartbeat: Callable[[], None]) -> None:
        while not self._failure and not condition():
            self._moved.wait(POLL_SECONDS)
            self._moved.clear()
            heartbeat()
        if self._failure:
            raise self._failure

    async def _run(self, stores: Sequence[RemoteStore], local: Entries, warn: Callable[[str], None]) -> None:
        """Until it is cancelled or fails. The cache's folders stay locked until `close` in either case."""
        task = asyncio.current_task()
        assert task
        self._main.set_result(task)
        self._beat_at = time.monotonic()
        with contextlib.suppress(asyncio.CancelledError):
            async with contextlib.AsyncExitStack() as stack:
                try:
                    async with background() as tasks:
                        self._downloader = downloader = Downloader(tasks, self._moved.set)
                        tasks.create_task(self._beat(downloader))
                        jobs = await self._list(stack, stores, local, warn, downloader)
                        self._is_listed = True
                        self._moved.set()
                        await downloader.run(jobs)
                        await asyncio.Future()
                except Exception as error:
                    self._failure = error
                    self._moved.set()
                await asyncio.Future()

    async def _beat(self, downloader: Downloader) -> None:
        """This loop writes the cache itself, so a disk that hangs stops it."""
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if not downloader.disk_waits:
                self._beat_at = time.monotonic()

    async def _list(
        self,
        stack: contextlib.AsyncExitStack,
        stores: Sequence[RemoteStore],
        local: Entries,
        warn: Callable[[str], None],
        downloader: Downloader,
    ) -> Sequence[FileJob]:
        """The jobs in the content's order."""
        clients: dict[str, Client] = {}
        listings: dict[RemoteStore, dict[bytes, RemoteFile]] = {}
        items = [*tree.local_items(local)]
        prune(self._root)
        for store in stores:
            if not (client := clients.get(store.server)):
                client = clients[store.server] = Client(store.connections, self._timeout, warn)
                stack.push_async_callback(client.close)
            listings[store] = await self._files(store, client, len(items) + sum(map(len, listings.values())))
        hubs = [store for store in stores if isinstance(store, HubRepository)]
        self.commits = {hub.shown: printable(hub.commit) for hub in hubs}
        cached: dict[RemoteStore, HubRepository] = {hub: hub for hub in hubs if self._hub_cache}
        layout = HubCacheLayout()
        self._part_names({store: files for store, files in listings.items() if store not in cached})
        for store, files in listings.items():
            if self.name:
                self.exclusions = self.exclusions.renamed(_top_name(next(iter(files.values()))), self.name)
            remote = ListedUrl(store, clients[store.server], CacheFolder(self._root, store.identity, files))
            stack.callback(remote.cache.close)
            for key, file in files.items():
                if not (names := tree.names_of(file, self.exclusions, self.name)):
                    continue
                if store in cached and b"/".join(names := layout.add(cached[store], file)) in self._jobs:
                    continue  # another file has the same blob
                job = self._jobs[b"/".join(names)] = FileJob(remote, file, key)
                if file.size is None:
                    warn(f"{job.label} comes with no length, so it is downloaded before the ticket is made")
                    await downloader.measure(job)
                items.append((names, tree.entry_of(file)))
        self.snapshots |= layout.refs
        self._entries = tree.build([*items, *layout.items.items()])
        self._entries.omissions, self._entries.omitted = local.omissions, local.omitted
        self._entries.excludes = [*self.exclusions.patterns, *layout.protecting()]
        jobs = [self._jobs[path] for _, path in self._entries.paths() if path in self._jobs]
        check_room(self._root, sum(map(_missing_bytes, jobs)))
        return jobs

    async def _files(self, store: RemoteStore, client: Client, others: int) -> dict[bytes, RemoteFile]:
        """By their keys in the cache."""
        files, count = {}, others
        async for file in store.list(client):
            check_limit("or more files, folders and links", count := count + 1, MAX_ENTRIES)
            files[key_of(file)] = file
            self._listed_bytes += file.size or 0
        return tree.without_markers(files)

    def _part_names(self, listings: dict[RemoteStore, dict[bytes, RemoteFile]]) -> None:
        """Only files whose names clash take those that their servers offer."""
        owners = {name: printable(path) for name, path in self.paths.items()}
        firsts = {store: next(iter(files.values())) for store, files in listings.items()}
        uses = Counter([*owners, *map(_top_name, firsts.values())])
        for store, file in firsts.items():
            if uses[_top_name(file)] > 1 and store.other_name:
                file.path = store.other_name
            if (name := _top_name(file)) in owners:
                raise ShiftcastError(
                    f"{owners[name]} and {store.shown} would both arrive as {printable(name)}; send them separately"
                )
            owners[name] = store.shown


def _top_name(file: RemoteFile) -> bytes:
    return file.path.encode("utf-8", "surrogateescape").partition(b"/")[0]


def _has_answer(job: FileJob) -> bool:
    return bool(
        job.checksum and job.checksum.done() and not job.checksum.cancelled() and not job.checksum.exception()
    )


def _missing_bytes(job: FileJob) -> int:
    kept = sum(each.stop - start for start, each in job.remote.cache.ranges(job.key).items())
    return max(0, (job.file.size or 0) - max(kept, job.ready))
