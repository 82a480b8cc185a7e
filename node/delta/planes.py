"""Groups the bytes of floating-point numbers by their place in the number, since only the exponents compress.

All the bits first move up by one, in a circle. That brings a BF16's or an FP32's whole exponent into one byte,
wherever in the buffer the numbers begin. Both buffers hold the same number of words of `width` bytes.
"""

from contextlib import suppress


def _rotated(data: memoryview, bits: int) -> bytes:
    number, length = int.from_bytes(data, "little"), 8 * len(data)
    bits %= length
    return ((number << bits | number >> length - bits) & (1 << length) - 1).to_bytes(len(data), "little")


def split_in_python(words: memoryview, planes: memoryview, width: int) -> None:
    rotated = _rotated(words, 1)
    planes[:] = b"".join(rotated[plane::width] for plane in range(width))


def join_in_python(planes: memoryview, words: memoryview, width: int) -> None:
    rotated, count = bytearray(len(planes)), len(planes) // width
    for plane in range(width):
        rotated[plane::width] = planes[plane * count : (plane + 1) * count]
    words[:] = _rotated(memoryview(rotated), -1)


split, join = split_in_python, join_in_python
with suppress(ImportError):
    from . import _planes

    split, join = _planes.split, _planes.join
