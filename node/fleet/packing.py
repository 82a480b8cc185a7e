"""Packs the parts that `--install` sends: this very version and what it needs, from the files that are running."""

import io
import json
import sysconfig
import tomllib
import zipfile
from collections.abc import Iterable, Iterator
from importlib.metadata import Distribution, distributions, requires, version
from pathlib import Path

from ..errors import ShiftcastError
from ..text import StrPath
from .own_files import ROOT, own_files

Files = Iterable[tuple[str, StrPath]]  # with their names under site-packages


def _requirements() -> list[str]:
    """A checkout's list is newer than what its editable installation recorded."""
    if (project := ROOT / "pyproject.toml").is_file():
        return list(tomllib.loads(project.read_text(encoding="utf-8"))["project"]["dependencies"])
    return [each for each in requires("shiftcast") or () if "extra ==" not in each]


def _description() -> bytes:
    abi = sysconfig.get_config_var("EXT_SUFFIX")  # the Python version, processor and C library
    return json.dumps({"version": version("shiftcast"), "requirements": _requirements(), "abi": abi}).encode()


def _distributions(requirements: list[str]) -> Iterator[Distribution]:
    """Those installed here that the requirements lead to. The installer notices if some are missing."""
    from packaging.requirements import Requirement

    waiting, seen = [(each, "") for each in requirements], set()
    while waiting:
        text, wanted_for = waiting.pop()
        if (requirement := Requirement(text)).marker and not requirement.marker.evaluate(
            {"extra": wanted_for}
        ):
            continue
        for found in list(distributions(name=requirement.name))[:1]:
            for extra in ("", *requirement.extras):
                if (found.name, extra) not in seen:
                    seen.add((found.name, extra))
                    waiting += [(each, extra) for each in found.requires or ()]
                    if not extra:
                        yield found


def _installed_files(requirements: list[str]) -> Files:
    for distribution in _distributions(requirements):
        for name in distribution.files or ():
            path = Path(str(distribution.locate_file(name)))
            if not {"..", "/", "tests", "__pycache__"} & set(name.parts) and path.is_file():
                yield name.as_posix(), path


def _zip(files: Files) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(
        packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
    ) as archive:
        for name, path in dict(files).items():
            archive.write(path, name)
    return packed.getvalue()


def _pip() -> bytes:
    """An environment may have none, as under uv. Its Python then has the wheel that ensurepip would install."""
    if "pip/__main__.py" in (files := dict(_installed_files(["pip"]))):
        return _zip(files.items())
    bundled = Path(sysconfig.get_path("stdlib"), "ensurepip/_bundled")
    for folder in filter(None, (bundled, sysconfig.get_config_var("WHEEL_PKG_DIR"))):
        for wheel in Path(folder).glob("pip-*.whl"):
            return wheel.read_bytes()
    raise ShiftcastError("it needs pip, and has none; install python3-venv there, or pip on this machine")


PARTS = {
    "description": _description,
    "shiftcast": lambda: _zip(own_files()),
    "dependencies": lambda: _zip(_installed_files(_requirements())),
    "pip": _pip,
}
