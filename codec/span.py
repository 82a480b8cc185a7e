"""Headers without payloads, for deciding what to ask a neighbour for. headers.py documents `Span`."""

from typing import TYPE_CHECKING

from . import backend
from .code import Code

if TYPE_CHECKING:
    from .headers import Span
else:
    Span = backend.active.span

__all__ = ["Span", "shifted_kernel", "unit_kernel"]


def unit_kernel(code: Code, index: int) -> bytes:
    """The kernel of source packet `index`."""
    if not 0 <= index < code.generation_size:
        raise ValueError(f"index must be 0 to {code.generation_size - 1}, not {index}")
    return (1 << int(index) * code.block_length).to_bytes(code.header_size, "little")


def shifted_kernel(code: Code, kernels: bytes | bytearray, shifts: bytes) -> bytes:
    """The kernel that a recipe gives at a peer holding `kernels`, concatenated in order of arrival."""
    return backend.active.follow(code.block_length, code.generation_size, kernels, (shifts,))[0]
