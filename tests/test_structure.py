"""A newcomer can find a name, and take in a folder."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parent.parent
MODULES = [path for part in ("codec", "overlay", "node") for path in (ROOT / part).rglob("*.py")]
MOST_MODULES = 18


def test_no_folder_has_too_many_modules():
    counts = Counter(path.parent for path in MODULES if path.name != "__init__.py")
    assert counts
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


def test_a_class_name_means_one_thing():
    names = Counter(name for path in MODULES for name in re.findall(r"(?m)^class (\w+)", path.read_text()))
    # `shiftcast.node.testing.Peer` is a promised name, and the overlay's is the field's word.
    assert {name for name, count in names.items() if count > 1} == {"Peer"}


def test_no_extension_uses_a_format_with_a_length():
    # Built with the headers of Python 3.13 or later, a format such as "y#" fails on 3.11 and 3.12.
    sources = [path for part in ("codec", "node") for path in (ROOT / part).rglob("*.[ch]")]
    assert sources
    assert [path.name for path in sources if re.search(r'"[a-zA-Z*|!()]*#', path.read_text())] == []
