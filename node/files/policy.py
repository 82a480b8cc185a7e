"""What the user allows a download to do to its destination."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    overwrite: bool = False
    delete: bool = False
    delete_excluded: bool = False
    max_delete: int | None = None
    in_place: bool = False  # no folder is exchanged for another
    reuse: bytes | None = None  # the real path of another file or folder to look in

    def __post_init__(self) -> None:
        if self.max_delete is not None and self.max_delete < 0:
            raise ValueError("max-delete must be 0 or more")

    @property
    def replaces(self) -> bool:
        return self.overwrite or self.delete
