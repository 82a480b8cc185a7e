"""Finds the Python environments in what is sent. With --relocatable they are rewritten, and otherwise warned of."""

import os
import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial
from itertools import accumulate

from ..fs import disk
from ..tasks import ProgressCallback
from ..text import printable
from . import relocation
from .exclude import Exclusions, literal
from .paths import SentPaths

MAX_SCRIPT_BYTES = 1 << 20  # a rewritten file stays in memory for as long as the send lasts
_WARNED_DEPTH = 1  # without the flag, no more is searched than the sent folders and those directly in them


def prepare_environments(roots: SentPaths, progress: ProgressCallback, warn: Callable[[str], None]) -> None:
    """Before the scan, which sends what this puts in `roots.rewritten`."""
    found = False
    ahead = [name for name in sorted(roots.paths) if not roots.exclusions.match(name, is_folder=True)]
    while ahead:
        progress(0, 0)
        real = roots.locate(path := ahead.pop())
        if os.path.isfile(real + b"/pyvenv.cfg"):
            found = True
            _prepare(roots, path, warn)
        elif os.path.isdir(real + b"/conda-meta"):
            found = True
            warn(
                f"{printable(path)} is a conda environment, which works only at the path that it has here, "
                "even with --relocatable; for another path, pack it with conda-pack"
            )
        elif roots.is_relocatable or path.count(b"/") < _WARNED_DEPTH:
            ahead += _children(roots, path, folders=True)
    if roots.is_relocatable and not found:
        warn("--relocatable changes nothing, as no folder that is sent has a pyvenv.cfg")


def _prepare(roots: SentPaths, path: bytes, warn: Callable[[str], None]) -> None:
    if os.path.isdir(roots.locate(path + b"/Scripts")):
        return warn(
            f"{printable(path)} is a virtual environment for Windows, whose scripts work only at the path that "
            "it has here, even with --relocatable; for another path, run 'python -m' in their place"
        )
    environment = VirtualEnvironment(roots, path)
    if roots.is_relocatable:
        roots.rewritten |= environment.rewritten
        roots.exclusions = Exclusions([*roots.exclusions.patterns, *environment.stale_bytecode])
        for problem in environment.problems:
            warn(problem)
    elif environment.rewritten:
        warn(
            f"{printable(path)} is a virtual environment, whose scripts and activate work only at the path that "
            "it has here; pass --relocatable to make it run at any path"
        )


class VirtualEnvironment:
    """What it takes to relocate one. Files that cannot be read are left for the scan to report."""

    def __init__(self, roots: SentPaths, path: bytes) -> None:
        self.rewritten: dict[bytes, bytes] = {}
        self.problems: list[str] = []
        self.stale_bytecode: list[bytes] = []  # patterns for what each host would compile again
        self._roots, self._path = roots, path
        self._real = os.fsdecode(roots.locate(path))
        # It differs if the environment was made through a link, or has been moved.
        self._recorded = relocation.recorded_path(self._read(path + b"/bin/activate")) or self._real
        self._check_python()
        for script in _children(roots, path + b"/bin"):
            self._relocate_script(script)
        for file in self._site_files():
            self._relocate_site_file(file)

    def _check_python(self) -> None:
        for line in self._read(self._path + b"/pyvenv.cfg").splitlines():
            key, _, home = map(str.strip, line.partition("="))
            if key == "home" and self._sent_as(home):
                self.problems.append(
                    f"{printable(self._path)} needs its Python at {printable(home)} on every host, wherever "
                    "the copy that is sent lands"
                )

    def _relocate_script(self, path: bytes) -> None:
        name, text = os.fsdecode(posixpath.basename(path)), self._read(path)
        if name in relocation.ACTIVATORS:
            self._keep(path, text, relocation.relocate_activator(text, name))
        elif text.startswith("#!"):
            self._keep(path, text, relocation.relocate_script(text, partial(self._relative, path)))

    def _site_files(self) -> Iterator[bytes]:
        for library in _children(self._roots, self._path, folders=True):
            if library.endswith((b"/lib", b"/lib64")):
                for version in _children(self._roots, library, folders=True):
                    yield from _children(self._roots, version + b"/site-packages")

    def _relocate_site_file(self, path: bytes) -> None:
        def relative(target: str) -> str | None:
            if not (found := self._relative(path, target)):
                outside.append(target)
            return found

        folder, name = posixpath.split(path)
        outside: list[str] = []
        if name.endswith(b".pth"):
            self._keep(path, text := self._read(path), relocation.relocate_path_file(text, relative))
        elif fnmatchcase(name, b"_*editable*.py"):
            self._keep(path, text := self._read(path), relocation.relocate_finder(text, relative))
            if path in self.rewritten:
                self.stale_bytecode.append(literal(b"%s/__pycache__/%s" % (folder, name[:-2])) + b"*.pyc")
        if outside:
            self.problems.append(
                f"{printable(path)} points to {printable(outside[0])}, which is not sent; send that too, "
                "or if it is an editable install, install it without -e"
            )

    def _keep(self, path: bytes, old: str, new: str) -> None:
        if len(os.fsencode(old)) > MAX_SCRIPT_BYTES:
            new = old
        if new != old:
            self.rewritten[path] = os.fsencode(new)
        if named := next((each for each in (self._real, self._recorded) if _names(new, each)), None):
            self.problems.append(
                f"{printable(path)} names {printable(named)} in a way that --relocatable cannot rewrite, "
                "so it may work only at that path"
            )

    def _read(self, path: bytes) -> str:
        """Of a file past the limit, enough to tell that it is."""
        real = self._roots.locate(path)
        with suppress(OSError, UnicodeError):
            if os.path.isfile(real):
                with open(real, "rb") as file:
                    return os.fsdecode(file.read(MAX_SCRIPT_BYTES + 1))
        return ""

    def _relative(self, path: bytes, target: str) -> str | None:
        sent = self._sent_as(target)
        return os.fsdecode(posixpath.relpath(b"/" + sent, b"/" + posixpath.dirname(path))) if sent else None

    def _sent_as(self, target: str) -> bytes | None:
        """The entry at an absolute path. Its last name is not followed, since `python` is a link to outside."""
        if not os.path.isabs(target) or "\0" in target:
            return None
        whole = os.fsencode(os.path.normpath(target))
        resolved = os.path.join(disk.real_path(os.path.dirname(whole)), os.path.basename(whole))
        for name, real in (self._path, os.fsencode(self._recorded)), *self._roots.paths.items():
            for spelling in whole, resolved:
                if disk.is_within(spelling, real):
                    return name + spelling[len(real) :]
        return None


def _names(text: str, folder: str) -> bool:
    """Whether a path in the text starts with the folder."""
    return bool(re.search(rf"(?<![\w/.}}-]){re.escape(folder)}(?![\w.-])", text))


def _children(roots: SentPaths, folder: bytes, *, folders: bool = False) -> list[bytes]:
    """The files or the folders in one, as far as the scan will send them."""
    with suppress(OSError), os.scandir(roots.locate(folder)) as listed:
        names = [
            each.name
            for each in listed
            if (each.is_dir if folders else each.is_file)(follow_symlinks=roots.follow_links)
            and not (folders and each.is_symlink() and _leads_up(roots, folder, each.path))
        ]
        paths = (folder + b"/" + name for name in sorted(names))
        return [path for path in paths if not roots.exclusions.match(path, is_folder=folders)]
    return []


def _leads_up(roots: SentPaths, folder: bytes, link: bytes) -> bool:
    """Whether a link leads to a folder that the search is inside already."""
    above = accumulate(folder.split(b"/"), lambda path, name: path + b"/" + name)
    return any(os.path.samefile(link, roots.locate(path)) for path in above)
