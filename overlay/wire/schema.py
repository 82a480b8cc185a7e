"""Encodes and checks tagged msgpack arrays by a table, so that no class name or field order is on the wire."""

import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

import msgspec

T = TypeVar("T")
Buffer = bytes | bytearray | memoryview


class Violation(Exception):
    """The other end broke the protocol. Only its link is dropped."""


class Added(NamedTuple):
    """A field that an earlier release does not send. It comes after all those that are always there."""

    type: Any
    default: Any


class Records(NamedTuple):
    """A list of at most `most` arrays, given as tuples. A later release may append fields to each."""

    most: int
    fields: Mapping[str, Any]


def number(low: int = 0, high: int = 1 << 62) -> Any:
    return Annotated[int, msgspec.Meta(ge=low, le=high)]


def sized(kind: Any, low: int, high: int) -> Any:
    return Annotated[kind, msgspec.Meta(min_length=low, max_length=high)]


def listed(item: Any, most: int, least: int = 0) -> Any:
    return sized(tuple[item, ...], least, most)


def _struct(fields: Mapping[str, Any]) -> Any:
    def spec(name: str, field: Any) -> Any:
        if isinstance(field, Records):
            return name, listed(_struct(field.fields), field.most)
        return (name, *field) if isinstance(field, Added) else (name, field)

    return msgspec.defstruct("Array", [spec(*each) for each in fields.items()], array_like=True, gc=False)


_read_tag = msgspec.msgpack.Decoder(_struct({"tag": number()})).decode
_MALFORMED = (ValueError, RecursionError, msgspec.DecodeError)


class Schema(Generic[T]):
    """`table` gives each tag its class, and that class's fields in the order in which they travel."""

    def __init__(self, table: Mapping[int, tuple[Callable[..., T], Mapping[str, Any]]]) -> None:
        self.tags = {kind: tag for tag, (kind, _) in table.items()}
        self._table = table
        self._decoders: dict[int, tuple[Callable[[Buffer], Any], list[str]]] = {}

    def encode(self, message: T) -> bytes:
        tag = self.tags[type(message)]
        return msgspec.msgpack.encode([tag, *[getattr(message, name) for name in self._table[tag][1]]])

    def decode(self, frame: Buffer) -> T | None:
        """None for a tag from a later release. Fields that a later release appends are ignored."""
        try:
            tag = _read_tag(frame).tag
        except _MALFORMED as error:
            raise Violation("a frame is not a msgpack array with a tag") from error
        if tag not in self._table:
            return None
        kind, fields = self._table[tag]
        if tag not in self._decoders:
            nested = [name for name, field in fields.items() if isinstance(field, Records)]
            self._decoders[tag] = msgspec.msgpack.Decoder(_struct({"tag": int, **fields})).decode, nested
        decode, nested = self._decoders[tag]
        try:
            values = msgspec.structs.asdict(decode(frame))
        except _MALFORMED as error:
            place = re.search(r"at `\$\[(\d+)\]", str(error))
            fault = (
                f"has a bad {list(fields)[int(place[1]) - 1]}" if place else "is short of fields, or garbled"
            )
            raise Violation(f"a {kind.__name__} message {fault}") from error
        del values["tag"]
        for name in nested:
            values[name] = tuple(map(msgspec.structs.astuple, values[name]))
        return kind(**values)
