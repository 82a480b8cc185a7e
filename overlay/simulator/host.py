"""A simulated machine: carries out its peer's actions, honestly or not."""

from functools import cache, partial
from random import Random
from typing import Protocol

from ...codec.span import shifted_kernel
from .. import actions as a
from ..layout import Plan
from ..live.stripes import code_for, is_small
from ..membership.view import Membership
from ..peer import Peer
from ..wire import messages as m
from .network import Bottleneck, Clock, DatagramFlow, Flow
from .scenario import LiveScenario, Scenario

CLEAN, POLLUTED = b"\0", b"\1"
PROOF = bytes(64)
PUSH_HEADER_BYTES = 110
# As a real receiver does.
REPORT_SECONDS, HEARTBEAT_SECONDS = 1.0, 5.0
LINGER_SECONDS, LINGER_IDLE_SECONDS = 30.0, 3.0


@cache
def _payload(mark: bytes, size: int) -> bytes:
    return mark * size


def _authentic(message: m.Message) -> bool:
    return message.payload[:1] == CLEAN if isinstance(message, m.Data) else isinstance(message, m.SignedHash)


def identity(index: int) -> bytes:
    return index.to_bytes(m.ID_BYTES)


def contact(index: int) -> m.Contact:
    return m.Contact(identity(index), ((str(index), 1),))


class Surroundings(Protocol):
    clock: Clock
    scenario: Scenario

    def dial(self, host: "SimulatedHost", dial: a.Dial) -> None: ...
    def polled(self, host: "SimulatedHost") -> None: ...


class SimulatedHost:
    """`flows` are its outgoing halves of connections, by link."""

    def __init__(
        self, world: Surroundings, plan: Plan, membership: Membership, rng: Random, label: str
    ) -> None:
        self.index = int.from_bytes(membership.own)
        self.membership = membership
        self.peer = Peer(plan, membership, rng, world.clock.now, authentic=_authentic, site=label)
        self.peer.site.introduce(contact(self.index).addresses)
        self.peer.roster.introduce(str(self.index), "")
        self.seat = self.site = 0
        self.uplink: list[Bottleneck] = []
        self.downlink: list[Bottleneck] = []  # empty for one that is never the limit
        self.flows: dict[int, Flow] = {}
        self.lie = ""
        self.quota_bytes = float("inf")  # it sends no packet beyond these
        self.running = False
        self.started_at = self.stopped_at = float("inf")
        self.finished_at: float | None = None
        self.bans: list[int] = []
        self.uploaded_bytes = self.sent_packets = self.mixed_packets = 0
        self._world = world
        self._clock = world.clock
        self._marks: dict[int, list[bytes]] = {}
        self._wake_at = float("inf")
        self._uploaded_at = self._reported_at = 0.0
        self._verified_bytes = 0

    @property
    def has_lingered(self) -> bool:
        now, since = self._clock.now, self.finished_at or 0
        if self.peer.layout.plan.leave_early:
            return not self.peer.drawn_on
        idle = now - max(since, self._uploaded_at) > LINGER_IDLE_SECONDS
        return not self.peer.drawn_on or idle or now - since > LINGER_SECONDS

    @property
    def is_spent(self) -> bool:
        return self.uploaded_bytes >= self.quota_bytes and all(flow.is_idle for flow in self.flows.values())

    def start(self) -> None:
        self.running = True
        self.started_at = self.peer.fed_at = self._reported_at = self._clock.now
        if not self.peer.is_source:
            self.peer.handle_stored()
            self.peer.report(0)
        self.poll()

    def stop(self, *, silently: bool = False) -> None:
        self.running, self.stopped_at = False, min(self.stopped_at, self._clock.now)
        for flow in self.flows.values():
            flow.halt()
            if not silently:
                flow.close()
        self.flows.clear()

    def receive(self, link: int, messages: list[m.Message] | None) -> None:
        if not self.running:
            return
        now = self._clock.now
        if messages is None:
            if flow := self.flows.pop(link, None):
                flow.halt()
            self.peer.handle_closed(link, now)
        for message in messages or ():
            if self.lie in ("boast", "withhold") and isinstance(message, m.Request):
                self._upload(a.Upload(link, *message[:4]))
            else:
                self.peer.handle_message(link, message, now)
        self.poll()

    def poll(self) -> None:
        peer, now = self.peer, self._clock.now
        if (
            peer.layout.plan.leave_early
            and not peer.is_source
            and now - self._reported_at >= HEARTBEAT_SECONDS
        ):
            self._reported_at = now
            peer.report()
        if peer.standing_server.is_unmeasured:
            peer.standing_server.measure(self._world.scenario.uplink_of(self.seat))
        if actions := peer.poll(now):
            self._perform(actions)
        if peer.deadline < self._wake_at:
            self._wake_at = peer.deadline
            self._clock.at(self._wake_at, self._wake, self._wake_at)
        self._world.polled(self)

    def _perform(self, actions: list[a.Action]) -> None:
        outboxes: dict[int, list[m.Message]] = {}
        uploads: list[a.Upload] = []
        served: list[int] = []
        closed: list[int] = []
        for action in actions:
            if type(action) is a.Send:
                told = self._as_told(action.message) if self.lie else (action.message,)
                outboxes.setdefault(action.link, []).extend(told)
            elif type(action) is a.Upload:
                uploads.append(action)
            elif type(action) is a.Serve:
                served.append(action.link)
            elif type(action) is a.Forward:
                self._push(*action)
            elif type(action) is a.Keep:
                self._marks.setdefault(action.generation, []).append(bytes(action.payload[:1]))
            elif type(action) is a.Verify:
                self._clock.at(self._clock.now, self._verify, action)
            elif type(action) is a.Discard:
                self._marks.pop(action.generation, None)
            elif type(action) is a.Dial:
                self._world.dial(self, action)
            elif type(action) is a.Close:
                closed.append(action.link)
            elif type(action) is a.Ban:
                self.bans.append(int.from_bytes(action.peer))
        for link, messages in outboxes.items():
            self._send(link, messages)
        for upload in uploads:
            if not self._upload(upload):
                self._send(upload.link, [m.Refuse(upload.request_id, len(upload.kernels))])
        for link in served:
            self._serve(link)
        for link in closed:
            if flow := self.flows.pop(link, None):
                flow.halt()
                flow.close()

    def _send(self, link: int, messages: list[m.Message]) -> None:
        if messages and (flow := self.flows.get(link)):
            flow.send(messages, sum(map(len, map(m.encode, messages))))

    def _wake(self, due: float) -> None:
        if due == self._wake_at and self.running:
            self._wake_at = float("inf")
            self.poll()

    def _as_told(self, message: m.Message) -> list[m.Message]:
        if self.lie in ("boast", "withhold", "hoard") and isinstance(message, m.Have | m.Retract | m.Coming):
            return []
        if self.lie in ("boast", "withhold") and isinstance(message, m.Ping):
            return [message, m.Have((), (0, self.peer.layout.end))]
        return [] if isinstance(message, m.Retract) else [message]

    def _serve(self, link: int) -> None:
        """Send the next generation of a standing request, and the one after it when that has left."""
        if not (flow := self.flows.get(link)):
            return
        flow.on_idle = partial(self._serve, link)
        generation = self.peer.standing_queue.take(link) if flow.is_idle else None
        if generation is not None and (code := self.peer.layout.code(generation)):
            kernels = self.peer.standing_server.kernels(code, generation)
            self._upload(a.Upload(link, m.STANDING, generation, kernels, ()))

    def _push(self, link: int, push: m.Push) -> None:
        flow, scenario = self.flows.get(link), self._world.scenario
        if not flow or self.lie == "withhold":
            return
        assert isinstance(flow, DatagramFlow) and isinstance(scenario, LiveScenario)
        if self.lie == "corrupt" or (self.lie == "sly" and push.kernels):
            push = push._replace(payload=bytes([push.payload[0] ^ 1]) + push.payload[1:])
        small = is_small(self.peer.layout.plan, push.size)
        share = 1 if small else len(push.payload) / code_for(push.size).generation_bytes
        flow.push(
            push, PUSH_HEADER_BYTES + len(push.digest) + len(push.kernels) + share * scenario.generation_bytes
        )

    def _upload(self, upload: a.Upload) -> bool:
        """False if the packets can no longer be made."""
        code, flow = self.peer.layout.code(upload.generation), self.flows.get(upload.link)
        if not code or not flow or self.lie == "withhold":
            return True
        marks = [CLEAN] * len(upload.kernels)
        held_in_part = self.lie != "boast" and self.peer.picker.open.get(upload.generation)
        if held_in_part:
            held = self._marks.get(upload.generation, [])
            if len(upload.shifts) != len(upload.kernels):
                return False
            for index, (kernel, shifts) in enumerate(zip(upload.kernels, upload.shifts, strict=True)):
                if len(shifts) > len(held) or shifted_kernel(code, held_in_part.kernels, shifts) != kernel:
                    return False
                self.mixed_packets += len(shifts) - shifts.count(0) > 1
                if POLLUTED in held and any(
                    s and mark == POLLUTED for s, mark in zip(shifts, held, strict=False)
                ):
                    marks[index] = POLLUTED
        else:
            self.mixed_packets += sum(int.from_bytes(each).bit_count() > 1 for each in upload.kernels)
        proof = PROOF if upload.sign or upload.proofs else b""
        spoils = self.lie in ("corrupt", "boast") or (
            self.lie == "sly" and held_in_part and not upload.proofs
        )
        for kernel, mark in zip(upload.kernels, marks, strict=True):
            if self.uploaded_bytes < self.quota_bytes:
                payload = _payload(POLLUTED if spoils else mark, code.payload_size)
                flow.upload(m.Data(upload.request_id, upload.generation, kernel, payload, proof))
                self.sent_packets += 1
                self.uploaded_bytes += code.payload_size
        self._uploaded_at = self._clock.now
        return True

    def _verify(self, verify: a.Verify) -> None:
        peer, now = self.peer, self._clock.now
        if not self.running:
            return
        marks = self._marks.pop(verify.generation)
        if POLLUTED in marks:
            peer.handle_polluted(verify.generation, marks, now)
        else:
            peer.handle_verified(verify.generation, [CLEAN] * len(verify.suspects), now)
            self._verified_bytes += peer.layout.size(verify.generation)
            if self._verified_bytes == peer.layout.plan.content_size:
                self.finished_at = now
                peer.handle_finished()
            elif now - self._reported_at >= REPORT_SECONDS:
                self._reported_at = now
                peer.report(done_bytes=self._verified_bytes)
        self.poll()
