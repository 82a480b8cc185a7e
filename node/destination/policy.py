"""What the user allows a download to do to its destination."""

from dataclasses import dataclass


def check_max_delete(limit: int | None) -> None:
    if limit is not None and limit < 0:
        raise ValueError("max-delete must be 0 or more")


@dataclass(frozen=True)
class Policy:
    overwrite: bool = False
    delete: bool = False
    delete_excluded: bool = False
    max_delete: int | None = None
    in_place: bool = False  # no folder is exchanged for another
    reuse: bytes | None = None  # the real path of another file or folder to look in

    def __post_init__(self) -> None:
        check_max_delete(self.max_delete)

    @property
    def replaces(self) -> bool:
        return self.overwrite or self.delete
