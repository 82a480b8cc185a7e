"""The files of this very version."""

import os
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[2]


def own_files() -> list[tuple[str, str]]:
    """With their names under site-packages. Pathlib would take five times as long."""

    def walk(folder: str, name: str) -> Iterator[tuple[str, str]]:
        for entry in os.scandir(folder):
            if entry.is_dir(follow_symlinks=False):
                if entry.name != "__pycache__":
                    yield from walk(entry.path, f"{name}/{entry.name}")
            elif entry.name.find(".") > 0 and not entry.name.endswith(".pyc") and entry.is_file():
                yield f"{name}/{entry.name}", entry.path

    parts = "codec", "overlay", "node"
    return sorted(each for part in parts for each in walk(str(ROOT / part), f"shiftcast/{part}"))
