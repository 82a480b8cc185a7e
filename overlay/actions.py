"""What a peer wants done. Whoever drives it (sockets or the simulator) carries these out in order."""

from collections.abc import Sequence
from typing import NamedTuple

from ..codec import Code
from .wire.messages import Abort, Contact, Group, Hashes, Message, Push
from .wire.schema import Buffer


class Dial(NamedTuple):
    """Connect and say hello with `need`; answer with `handle_link` or `handle_dial_failed`."""

    contact: Contact
    need: int


class Send(NamedTuple):
    link: int
    message: Message


class Close(NamedTuple):
    """Close the link after what was sent on it. The peer has already forgotten it."""

    link: int
    reason: str


class Upload(NamedTuple):
    """Send a Data message for each kernel, or Refuse those that can no longer be made.

    A complete generation is combined by `kernels`; packets held are recoded with `shifts`.
    """

    link: int
    request_id: int
    generation: int
    kernels: Sequence[bytes]
    shifts: Sequence[bytes]
    proofs: Sequence[bytes] = ()  # one to go with each packet
    sign: bool = False  # at the source: make the proofs


class Serve(NamedTuple):
    """The standing queue may have complete generations for this link."""

    link: int


class Forward(NamedTuple):
    """Send a live stream's packets, as the link and the upload limit allow."""

    link: int
    push: Push


class Keep(NamedTuple):
    """Hold this useful packet, after those already held for its generation."""

    generation: int
    code: Code
    kernel: bytes
    payload: Buffer


class Verify(NamedTuple):
    """Decode, check the hash and store; answer with `handle_verified` or `handle_polluted`.

    `suspects` are kernels whose true payloads must be fingerprinted if the hash matches.
    """

    generation: int
    suspects: Sequence[bytes]


class Discard(NamedTuple):
    """Free whatever is in memory for the generation, and refuse the uploads that wait for it."""

    generation: int


class Ban(NamedTuple):
    peer: bytes
    generation: int


class Published(NamedTuple):
    """A notice that carries the publisher's signature, seen for the first time."""

    notice: Abort | Hashes | Group


Action = Dial | Send | Close | Upload | Serve | Forward | Keep | Verify | Discard | Ban | Published
