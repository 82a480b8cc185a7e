"""The layout of huggingface_hub's cache: blobs named by their hashes, and for each commit a folder of links to them."""

import re
from dataclasses import replace
from itertools import accumulate, islice

from ..metadata.entries import LINK, Entry
from ..metadata.tables import MAX_LISTED_OMISSIONS
from ..source.exclude import Exclusions, literal
from . import tree
from .client import unreadable
from .hub import HubRepository
from .store import RemoteFile
from .tree import Names

MAX_NEGATIONS = MAX_LISTED_OMISSIONS // 2  # the rest of the manifest's list is for the user's patterns


class HubCacheLayout:
    """Several URLs may name one repository, and share blobs, links and refs."""

    def __init__(self) -> None:
        self.items: dict[Names, Entry] = {}  # all but the blobs
        self.refs: dict[bytes, bytes] = {}  # the commit in each, by path
        self._blobs: set[Names] = set()

    def add(self, repository: HubRepository, file: RemoteFile) -> Names:
        """Returns where its bytes go."""
        top, commit, digest = repository.cache_name, repository.commit, file.version.partition(" ")[2]
        if not all(re.fullmatch("[0-9a-f]{40,64}", each) for each in (commit, digest)):
            raise unreadable(repository.label(file), f"the hub gives no hash; {repository.advice(403)}")
        entry, link = tree.entry_of(file), _names(file, f"{top}/snapshots/{commit}/{file.key}")
        target = b"../" * (len(link) - 2) + b"blobs/" + digest.encode()
        self.items[link] = entry._replace(kind=LINK, size=0, target=target)
        if repository.revision != commit:
            ref = _names(file, f"{top}/refs/{repository.revision}")
            self.items[ref], self.refs[b"/".join(ref)] = entry._replace(size=len(commit)), commit.encode()
        self._blobs.add(blob := _names(file, f"{top}/blobs/{digest}"))
        return blob

    def protecting(self) -> list[bytes]:
        """Patterns by which a mirror keeps all else in these repositories.

        Receivers of earlier releases take a sent path that a pattern matches for their own. So the patterns
        leave those out as far as there is room, starting with the refs, whose content changes.
        """
        files = sorted([*self.items, *self._blobs], key=lambda names: (names[1] != b"refs", names))
        sent = dict.fromkeys(path for names in files for path in accumulate(names, lambda a, b: a + b"/" + b))
        tops = sorted({names[0] for names in files})
        return [
            *(top + b"/**" for top in tops),
            *(b"!/" + literal(path) for path in islice(sent, MAX_NEGATIONS)),
        ]


def _names(file: RemoteFile, path: str) -> Names:
    names = tree.names_of(replace(file, path=path), Exclusions(()))
    assert names
    return names
