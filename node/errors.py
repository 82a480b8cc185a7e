"""Failures that a user can act on. Each message is one line: the cause, then what to do next."""


class ShiftcastError(Exception):
    """The transfer cannot go on. The command line prints the message and exits 1."""


class TicketError(ShiftcastError):
    """The text is not a whole ticket that this release can read."""


class SourceChangedError(ShiftcastError):
    """A file no longer holds the bytes that were hashed."""

    finding = ""  # the message without its advice, which does not fit a channel


class AllBusyError(ShiftcastError):
    """Every watched file is still being written, so there is nothing to publish yet."""


class ConflictError(ShiftcastError):
    """Something else is at a path that was to be written. `finding` is the message without its advice."""

    def __init__(self, finding: str) -> None:
        super().__init__(f"{finding}; pass --overwrite to replace it, or choose another folder")
        self.finding = finding


class DiskFullError(ShiftcastError):
    """The destination has no room. A follower waits for some."""


class RemovalRefusedError(ShiftcastError):
    """A mirror would lose what its user has not agreed to. A follower waits for the next version."""


class PushError(ShiftcastError):
    """Some hosts failed. `failed` has the cause for each, and `verified` the paths on the others."""

    def __init__(self, message: str, verified: dict[str, tuple[str, ...]], failed: dict[str, str]) -> None:
        super().__init__(message)
        self.verified, self.failed = verified, failed


class IrreproducibleError(ShiftcastError):
    """A generation is here, but cannot be made into the very bytes that the swarm passes around."""
