class Drain:
    def __init__(self, socket: int, slot_bytes: int, slots: int, fill: float, /) -> None:
        """The thread aims to read `fill` datagrams at a time. The socket must stay open until `close`."""

    def take(self) -> tuple[list[bytes], bytes]:
        """The datagrams, and for each a struct sockaddr in 32 bytes and its time of arrival as a double."""

    def start(self) -> None: ...
    def stop(self) -> bool: ...
    def close(self) -> None: ...
