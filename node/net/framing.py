"""A frame is a four-byte length and one message."""

from collections.abc import Callable

from ...overlay.wire.messages import MAX_MESSAGE_BYTES, Violation

LENGTH_BYTES = 4


def split(data: memoryview, deliver: Callable[[memoryview], None]) -> tuple[int, int]:
    """Deliver each whole frame. Returns the bytes used, and how many from there make the next frame or length."""
    start = 0
    while len(data) - start >= LENGTH_BYTES:
        body = start + LENGTH_BYTES
        if (length := int.from_bytes(data[start:body])) > MAX_MESSAGE_BYTES:
            raise Violation(f"it sent a frame of {length} bytes, past the limit of {MAX_MESSAGE_BYTES}")
        if body + length > len(data):
            return start, LENGTH_BYTES + length
        deliver(data[body : body + length])
        start = body + length
    return start, LENGTH_BYTES
