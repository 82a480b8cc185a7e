"""Runs an overlay peer on real links: feeds it what arrives, and carries out what it asks for."""

import asyncio
import time
from collections.abc import Callable
from functools import partial, wraps
from typing import Concatenate, ParamSpec

from ...overlay import actions as a
from ...overlay.layout import Feature, Kind, Plan
from ...overlay.peer import Peer
from ...overlay.wire import messages as m
from .. import events
from ..data.cache import Cache, Verdict
from ..data.compressor import PROBE_BYTES, Compressor
from ..data.deltas import DeltaPump
from ..data.levels import MAX_THREADS, LevelChooser
from ..data.standing import StandingPump
from ..data.uploader import Uploader
from ..errors import IrreproducibleError, ShiftcastError, SourceChangedError
from ..metadata.metainfo import Publisher
from ..net.connector import Unreachable
from ..net.handshake import Handshaker
from ..net.link import Link
from ..net.routing import Established
from ..net.tcp.pool import LONG_ROUND_TRIP, START_CONNECTIONS, Throughput
from ..tasks import cores, spawn
from ..text import printable

MEASURE_SECONDS, FIRST_MEASURE_SECONDS = 0.3, 0.02
UNPROBED_BYTES = 2 << 20  # so little is not worth a look at UDP unless TCP loses packets
TUNNEL_ROUND_TRIP = 1.0  # it cannot be measured, and a tunnel does not lead to our own site
POOLED_SYMBOL_BYTES = 64 << 10  # for smaller packets, waking a thread costs more than the work


P = ParamSpec("P")


class Aborted(ShiftcastError):
    """The publisher has given up. A channel's may yet publish another version."""


def _guarded(callback: Callable[Concatenate["Driver", P], None]) -> Callable[Concatenate["Driver", P], None]:
    """The loop only logs what a callback raises, and the transfer would hang. This fails the transfer."""

    @wraps(callback)
    def guarded(driver: "Driver", /, *args: P.args, **kwargs: P.kwargs) -> None:
        try:
            callback(driver, *args, **kwargs)
        except Exception as error:
            driver.fail(error)

    return guarded


def _is_worth_probing(link: Link, plan: Plan) -> bool:
    """For loss, before TCP has met any. On a short link TCP soon shows what it achieves."""
    if plan.kind == Kind.LIVE and not link.is_loopback:
        return True
    is_large = plan.kind == Kind.STREAM or plan.content_size + plan.manifest_size > UNPROBED_BYTES
    return is_large and (link.round_trip or 0) >= LONG_ROUND_TRIP / 2


class Driver:
    """Only `Transfer` and the multicast threads' owners use it. The source has a `publisher`."""

    def __init__(
        self,
        peer: Peer,
        cache: Cache,
        handshaker: Handshaker,
        tasks: asyncio.TaskGroup,
        emit: events.Listener,
        publisher: Publisher | None = None,
        known_encodings: dict[bytes, m.Encoding] | None = None,
    ) -> None:
        self._peer = peer
        self._cache = cache
        self.limiter = handshaker.connector.limiter
        self.links: dict[int, Link] = {}
        self._publisher, sign = publisher, publisher.prove if publisher else None
        self.uploader = Uploader(cache, peer.picker, self.limiter, self.wake, self._unreadable, sign)
        self._standing = StandingPump(peer, cache, self.links, self.wake, self._unreadable, self.fail)
        make_delta = cache.storage.make_delta if cache.storage else None
        self._deltas = DeltaPump(peer.deltas, make_delta, self.links, self.limiter, self.wake, self.fail)
        self.levels: LevelChooser | None = None  # at a source that compresses
        self._compressor: Compressor | None = None
        if publisher and Feature.COMPRESSED in peer.layout.plan.features:
            self.levels = LevelChooser(min(cores(), MAX_THREADS) if cache.encoded else 1, self.limiter.rate)
            if cache.encoded:
                known = {} if known_encodings is None else known_encodings
                self._compressor = Compressor(
                    peer, cache.encoded, self.levels, known, self.publish_batch, self.wake, self._unreadable
                )
        self.saved_bytes = 0  # by compression, on what it has fetched or streamed
        self.echoed = 0  # the latest token of ours that the source has sent back
        self.verified_bytes = 0  # of the content that it has fetched
        self.has_lost = False  # some generation could no longer be read
        self.local_host = ""  # our address on the latest link to the source, or else on the first link
        self.on_group: Callable[[], None] | None = None  # called for the first multicast group
        self.relays_up: dict[m.Contact, bool] = {}  # each time that one goes down is worth one warning
        self._handshaker = handshaker
        self._tasks = tasks
        self._emit = emit
        self._loop = asyncio.get_running_loop()
        self._joined: dict[int, Established] = {}
        self._unpooled: set[Link] = set()  # they get data connections once this peer is fast
        self._throughput = Throughput(self._loop.time(), time.thread_time())
        self._waiters: dict[asyncio.Future[None], Callable[[], object]] = {}
        self._failure: BaseException | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._measure_at = 0.0
        self._soon = self._stopped = self._warned_of_multicast = self._withholds = False

    def start(self) -> None:
        self._handshaker.router.attach(self._on_link)
        self.wake()

    @property
    def traffic(self) -> events.Traffic:
        counters, uploader, standing = self._peer.counters, self.uploader, self._standing
        uploaded, store = uploader.uploaded_bytes + standing.uploaded_bytes, self._cache.encoded
        return events.Traffic(
            counters.from_source + counters.by_multicast,
            counters.from_peers,
            uploaded,
            counters.packets,
            uploader.recoded_packets + standing.recoded_packets,
            counters.useless,
            counters.from_other_sites,
            counters.by_multicast + uploader.multicast_bytes,
            0 if self._peer.is_source else uploader.sent_packets + standing.sent_packets,
            store.saved_bytes(uploaded) if self._compressor and store else self.saved_bytes,
        )

    def publish_batch(self, batch: m.Hashes) -> None:
        assert self._publisher
        numbered = batch._replace(number=self._peer.batch_count)
        self._peer.publish_hashes(self._publisher.sign(numbered), self._loop.time())
        self.wake()

    def wake(self) -> None:
        """Call after touching the peer. Everything that arrives in one turn of the loop shares one poll."""
        if not self._soon:
            self._soon = True
            self._loop.call_soon(self._poll)

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait until `condition` holds. It is tested after every poll, and must change nothing."""
        self.wake()
        await self._wait(condition, at_once=bool(condition()))

    async def changed(self) -> None:
        """Wait for the end of the next poll."""
        await self._wait(lambda: True, at_once=False)

    async def _wait(self, condition: Callable[[], object], *, at_once: bool) -> None:
        if not (self._failure or at_once):
            waiter = self._loop.create_future()
            self._waiters[waiter] = condition
            try:
                await waiter
            finally:
                del self._waiters[waiter]
        if self._failure:
            raise self._failure

    def fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(None)

    def warn_of_multicast(self, cause: str) -> None:
        if not self._warned_of_multicast:
            self._warned_of_multicast = True
            self._emit(events.Warned(f"multicast is not working: {cause}; carrying on by unicast"))

    def stop(self, *, keep_links: bool = False) -> None:
        """Send what is pending, then take leave of every neighbour. A released one expects its link to close."""
        self._poll()
        self._stopped = True
        self.fail(ShiftcastError("the peer has stopped"))
        if self._timer:
            self._timer.cancel()
        for link in list(self.links.values()):
            established = self._joined.get(link.number)
            if keep_links and established and established.hello.capabilities & m.Capability.DETACH:
                del self.links[link.number]
                self._recycle(established)
            else:
                link.send(m.Bye("leaving"))
                link.close()

    def _recycle(self, established: Established) -> None:
        established.link.detach()
        self._handshaker.router.recycle(established)

    @_guarded
    def _on_link(self, established: Established) -> None:
        link = established.link
        if self._stopped:
            link.close()
            return
        self.links[link.number] = link
        distance = TUNNEL_ROUND_TRIP if link.is_tunnelled else link.round_trip
        if link.peer == self._peer.layout.plan.source or not self.local_host:
            self.local_host = link.local_host
        hello = established.hello
        if link.is_tunnelled or not self._handshaker.connector.bypasses_loop:
            hello = hello._replace(capabilities=hello.capabilities & ~m.Capability.STANDING.value)
        self._peer.handle_link(
            link.number, link.peer, hello, established.dialled, self._loop.time(), distance
        )
        self._standing.attach(link)
        link.attach(self._on_message, self.wake, self._on_closed)
        if link.number in self._peer.neighbours:
            if not self._has_joined(link.peer):  # a link that replaces another is no news
                self._emit(events.Joined(link.peer.hex()))
            self._joined[link.number] = established
            self._measure_at = 0.0
            plan = self._peer.layout.plan
            if _is_worth_probing(link, plan):
                link.probe()
            able = established.hello.capabilities & m.Capability.DATA_CONNECTIONS
            if able and established.dialled and plan.symbol_size >= POOLED_SYMBOL_BYTES:
                link.pool.takes_ocb = bool(hello.capabilities & m.Capability.OCB)
                alone = len(self.links) == 1
                if alone or self._peer.is_source or link.peer == plan.source:
                    self._handshaker.connector.open_pool(link, alone=alone)
                else:
                    self._unpooled.add(link)
        self.wake()

    @_guarded
    def _on_message(self, link: int, message: m.Message) -> None:
        if type(message) is m.SignedVersion and (versions := self._handshaker.router.versions):
            try:
                versions.learn(message)
            except m.Violation as violation:
                self._on_closed(link, str(violation))
        elif type(message) is m.Detach:
            self._on_closed(link, "leaving", keep=True)
        elif type(message) is m.Pong and (each := self._peer.neighbours.get(link)) and each.is_source:
            self.echoed = message.token
        self._peer.handle_message(link, message, self._loop.time())
        self.wake()

    @_guarded
    def _on_closed(self, number: int, reason: str, keep: bool = False) -> None:
        if not self._stopped and (link := self.links.pop(number, None)):
            self.uploader.forget(link)
            self._unpooled.discard(link)
            self._peer.handle_closed(number, self._loop.time())
            established = self._joined.pop(number, None)
            if keep and established:
                self._recycle(established)
            else:
                link.close()
            if established and not self._has_joined(link.peer):
                self._emit(events.Left(link.peer.hex(), printable(reason)))
            self.wake()

    def _has_joined(self, peer: bytes) -> bool:
        return any(self.links[number].peer == peer for number in self._joined)

    @_guarded
    def _poll(self) -> None:
        self._soon = False
        if self._stopped:
            return
        if (now := self._loop.time()) >= self._measure_at:
            self._measure_paths(now)
        for link, generation in self._standing.take_arrivals():
            self._count_verified(generation)
            self._cache.forget_packets(generation)
            self._peer.handle_whole(link.number, link.peer, generation, now)
        if self._compressor:
            self._compressor.pump(now)
        for action in self._peer.poll(now):
            self._perform(action)
        if self._unpooled:
            self._pool_if_fast(now)
        if self._standing.is_pressing:  # it came during this poll
            self.wake()
        sent, pause = self._deltas.pump()
        self.uploader.uploaded_bytes += sent
        pause = pause or self.uploader.pump()
        for link in self.links.values():
            link.flush()
        for waiter, condition in self._waiters.items():
            if not waiter.done() and condition():
                waiter.set_result(None)
        earliest = self._handshaker.connector.next_tick
        due = max(self._peer.deadline, earliest)
        if self._peer.standing_server.is_unmeasured or (
            self.levels and self.levels.wants_sample(self.traffic.uploaded_bytes)
        ):
            self._measure_at = min(self._measure_at, now + FIRST_MEASURE_SECONDS)
            due = min(due, self._measure_at)
        if pause is not None:
            due = min(due, self._loop.time() + pause)
        if not self._timer or not min(earliest, due) <= self._timer.when() <= due:
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(due, self._on_timer)

    def _measure_paths(self, now: float) -> None:
        self._measure_at = now + MEASURE_SECONDS
        if (is_bulk := self._peer.layout.plan.is_bulk) or self.levels:
            samples = [sample for link in self.links.values() if (sample := link.take_tcp_sample())]
            if is_bulk:
                self._standing.measure(samples, now)
            if self.levels:
                is_local = not self.limiter.rate and all(link.is_loopback for link in self.links.values())
                self.levels.seems_fast = is_local and self._peer.layout.plan.content_size > PROBE_BYTES
                self.levels.measure(now, self.traffic.uploaded_bytes, samples)
        for link in self.links.values():
            link.pool.start_connections = START_CONNECTIONS // len(self.links)
            if link.is_pooled:
                link.sample()
            if link.take_trickle():
                self._peer.handle_trickle(link.number, now)
            self._peer.handle_path(link.number, link.round_trip, now, lossy=link.transport == "udp")

    def _pool_if_fast(self, now: float) -> None:
        counters = self._peer.counters
        moved = counters.from_source + counters.from_peers + self.uploader.uploaded_bytes
        if self._peer.standing.is_active or self._throughput.sample(moved, time.thread_time(), now):
            for link in list(self._unpooled):
                if self._peer.standing.is_active or self._throughput.is_high(link.round_trip or 0):
                    self._open_pool(link)

    def _open_pool(self, link: Link) -> None:
        if link in self._unpooled:
            self._unpooled.remove(link)
            self._handshaker.connector.open_pool(link, alone=False)

    def _on_timer(self) -> None:
        self._timer = None
        self.wake()  # not a poll: after a pause, what has arrived meanwhile is read first

    def _perform(self, action: a.Action) -> None:
        match action:
            case a.Send() if link := self.links.get(action.link):
                link.send(action.message)
            case a.Keep():
                self._cache.keep(action)
            case a.Upload() if link := self.links.get(action.link):
                self.uploader.enqueue(link, action)
            case a.Serve() if link := self.links.get(action.link):
                self._open_pool(link)
                link.pool.notify()
            case a.Forward() if link := self.links.get(action.link):
                self.uploader.forward(link, action)
            case a.Verify(generation):
                self._cache.verify(action, partial(self._on_verdict, generation))
            case a.Discard():
                self._cache.discard(action.generation)
                self.uploader.withdraw(action.generation)
            case a.Dial() if not self._handshaker.closing:
                spawn(self._tasks, self._dial(action))
            case a.Close():
                self._on_closed(action.link, action.reason)
            case a.Ban():
                self._emit(events.Banned(action.peer.hex()))
            case a.Published(m.Hashes() as batch) if self._cache.storage:
                self._cache.storage.learn(batch)
            case a.Published(m.Group()) if on_group := self.on_group:
                self.on_group = None
                on_group()
            case a.Published(m.Abort(reason)) if not self._peer.is_source and not self._peer.finished:
                self.fail(Aborted(f"the sender gave up: {printable(reason, 2000)}"))

    async def _dial(self, dial: a.Dial) -> None:
        try:
            await self._handshaker.call(dial.contact, dial.need)
        except Unreachable as failure:
            self._peer.handle_dial_failed(dial.contact, self._loop.time())
            if self.relays_up.get(dial.contact):
                self.relays_up[dial.contact] = False
                self._emit(events.Warned(f"cannot reach the relay at {failure}; calling it until it is up"))
        else:
            if dial.contact in self.relays_up:
                self.relays_up[dial.contact] = True

    @_guarded
    def _on_verdict(
        self, generation: int, done: asyncio.Future[Verdict], applies: Callable[[], bool]
    ) -> None:
        if done.cancelled():
            return
        passed, complete, fingerprints = done.result()
        if self._soon:  # a Discard may be pending
            self._poll()
        if self._stopped or not applies():
            return
        if passed:
            self._cache.put(generation, complete, wanted=self._peer.is_wanted(generation))
            self._count_verified(generation)
            self._peer.handle_verified(generation, fingerprints, self._loop.time())
        else:
            self._peer.handle_polluted(generation, fingerprints, self._loop.time())
        self.wake()

    def _count_verified(self, generation: int) -> None:
        layout = self._peer.layout
        if generation >= layout.manifest_generations and generation not in self._peer.picker.complete:
            self.verified_bytes += layout.length(generation)
            self.saved_bytes += layout.length(generation) - layout.size(generation)

    @_guarded
    def _unreadable(self, generation: int, error: BaseException) -> None:
        """The files of a finished receiver, or of a channel, are the user's to change. Those parts are dropped."""
        if isinstance(error, IrreproducibleError):
            return self._withhold(generation, error)
        if (self._peer.is_source and not self._handshaker.router.versions) or not self._peer.finished:
            self.fail(error)
            return
        self._peer.drop(generation)
        self.wake()
        if not self.has_lost:
            self.has_lost = True
            cause = error.finding if isinstance(error, SourceChangedError) else error
            self._emit(events.Warned(f"no longer serving what has changed here: {cause}"))

    def _withhold(self, generation: int, error: IrreproducibleError) -> None:
        self._peer.withhold(generation)
        self.wake()
        if not self._withholds:
            self._withholds = True
            self._emit(events.Warned(f"not serving some of the content: {error}; to serve it all, use send"))
