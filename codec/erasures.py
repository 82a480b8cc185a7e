"""A generation that travels plain, with coded packets to make up for the symbols that are lost."""

from collections.abc import Iterable

from . import backend
from .code import Code


def repair(code: Code, data: memoryview, kernels: Iterable[bytes]) -> list[bytes]:
    """The payloads with these kernels. `data` is the whole generation."""
    return backend.active.multiply(
        code.block_length, code.generation_size, data, code.payload_size, b"".join(kernels)
    )


def recover(
    code: Code, kernels: Iterable[bytes], payloads: tuple[bytes, ...], lost: Iterable[int]
) -> list[bytes]:
    """Only the `lost` symbols, from `generation_size` packets. Raises ValueError unless those are independent."""
    length, size, step, path = code.block_length, code.generation_size, code.header_size, backend.active
    inverse = path.invert(length, size, b"".join(kernels))
    matrix = b"".join([inverse[index * step : index * step + step] for index in lost])
    return path.multiply(length, size, payloads, code.symbol_size, matrix)
