import re

import pytest

from shiftcast.node.metadata.entries import FILE, FOLDER, LINK, NO_PARENT, Entries, Entry
from shiftcast.node.web import tree


@pytest.fixture
def entries():
    made = Entries()
    top = made.append(Entry(FOLDER, NO_PARENT, b"top"))
    inner = made.append(Entry(FOLDER, top, b"a"))
    made.append(Entry(LINK, inner, b"up", target=b"../a.txt"))
    made.append(Entry(FILE, inner, b"z"))
    made.append(Entry(FILE, top, b"a.txt"))  # before a/z as a string, after it in the tree
    made.append(Entry(LINK, top, b"loop", target=b"loop"))
    made.append(Entry(LINK, top, b"to-a", target=b"a"))
    made.append(Entry(FILE, top, b'\xff<b>"?#\n'))
    return made


def test_every_file_and_folder_is_found_by_its_path(entries):
    for index, path in entries.paths():
        assert entries[index].kind == LINK or tree.find(entries, path) == index


def test_links_are_followed_inside_the_tree(entries):
    assert entries.path(tree.find(entries, b"top/to-a/up")) == b"top/a.txt"


@pytest.mark.parametrize("path", [b"..", b"top/../..", b"top/loop", b"top/a.txt/", b"top/z", b"top/a/a.txt"])
def test_what_is_not_in_the_manifest_is_not_found(entries, path):
    assert tree.find(entries, path) is None


def test_a_listing_is_paged_and_its_names_are_text(entries, monkeypatch):
    monkeypatch.setattr(tree, "PAGE_ENTRIES", 3)
    first, second = (tree.listing(entries, 0, name, "") for name in (b"", b"to-a"))
    assert re.findall('<a href="(.*?)"', first) == ["../", "./a/", "./a.txt", "./loop", "./?from=to-a"]
    assert r'<a href="./%FF%3Cb%3E%22%3F%23%0A">\xff&lt;b&gt;&quot;?#\n</a>' in second
