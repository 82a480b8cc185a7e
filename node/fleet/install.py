"""The pusher's side of `--install`: this very version and what it needs, packed from the files that are running."""

import asyncio
import functools
import io
import json
import sysconfig
import tomllib
import zipfile
from collections.abc import Callable, Iterable, Iterator
from importlib.metadata import Distribution, distributions, requires, version
from pathlib import Path

from blake3 import blake3

from ... import codec, overlay
from ..errors import ShiftcastError
from ..tasks import shared
from ..text import printable, reason_for
from .ssh_session import SshSession

CHUNK_BYTES = 256 << 10
_HERE = Path(__file__).parent
_FOLDERS = {"codec": Path(codec.__path__[0]), "overlay": Path(overlay.__path__[0]), "node": _HERE.parent}

Files = Iterable[tuple[str, Path]]  # with their names under site-packages


class Package:
    """Each part is packed once, when the first host wants it."""

    def __init__(self) -> None:
        self._parts: dict[str, asyncio.Future[bytes]] = {}

    @functools.cached_property
    def name(self) -> str:
        """The version number is the same for every commit, so the sources name the version."""
        digest = blake3()
        for name, path in _own_files():
            if path.suffix not in (".so", ".pyd"):
                digest.update(name.encode() + blake3(path.read_bytes()).digest())
        return digest.hexdigest(8)

    async def send(self, part: str, ssh: SshSession, on_progress: Callable[[], None]) -> None:
        """In the format that installer.py reads."""
        if part == "installer":
            ssh.write(json.dumps((_HERE / "installer.py").read_text(encoding="utf-8")).encode() + b"\n")
            return
        if part not in _PARTS:
            raise ShiftcastError("its installer asks for something unknown")
        if part not in self._parts:
            self._parts[part] = asyncio.get_running_loop().run_in_executor(None, _PARTS[part])
        try:
            data = await shared(self._parts[part])
        except OSError as error:
            raise ShiftcastError(
                f"cannot pack {printable(error.filename or part)}: {reason_for(error)}"
            ) from error
        ssh.write(b"%d\n" % len(data))
        for start in range(0, len(data), CHUNK_BYTES):
            ssh.write(data[start : start + CHUNK_BYTES])
            await ssh.drain()
            on_progress()


def _own_files() -> Files:
    return sorted(
        (f"shiftcast/{part}/{path.relative_to(folder).as_posix()}", path)
        for part, folder in _FOLDERS.items()
        for path in folder.rglob("*.*")
        if path.suffix != ".pyc" and not path.name.startswith(".") and path.is_file()
    )


def _requirements() -> list[str]:
    """A checkout's list is newer than what its editable installation recorded."""
    if (project := _FOLDERS["node"].with_name("pyproject.toml")).is_file():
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


_PARTS = {
    "description": _description,
    "shiftcast": lambda: _zip(_own_files()),
    "dependencies": lambda: _zip(_installed_files(_requirements())),
    "pip": _pip,
}
