import os

import pytest

from shiftcast.node.errors import ShiftcastError
from shiftcast.node.fs import names
from shiftcast.node.fs.names import Rules
from shiftcast.node.metadata.entries import FILE, FOLDER, LINK, Entries, Entry

MACOS = Rules(folds_case=True, folds_unicode=True, needs_utf8=True, counts_utf16=True, max_path=1023)
WINDOWS = Rules(folds_case=True, needs_utf8=True, windows_characters=True, windows_devices=True)


def tree(*children, target=b""):
    entries = Entries()
    entries.append(Entry(FOLDER, -1, b"d"))
    for name in children:
        entries.append(Entry(LINK if target else FILE, 0, os.fsencode(name), target=target))
    return entries


@pytest.mark.parametrize(
    ("rules", "entries", "cause"),
    [
        (MACOS, tree("A.txt", "a.txt"), "d/a.txt: .* from d/A.txt"),
        (WINDOWS, tree("\u00c9", "\u00e9"), "cannot tell it from"),
        (MACOS, tree("e\u0301", "\u00e9"), "cannot tell it from"),
        (MACOS, tree(b"\xff"), r"d/\\xff: .*UTF-8"),
        (WINDOWS, tree("a:b?"), "does not allow ':'"),
        (WINDOWS, tree("..\\x"), "does not allow"),
        (WINDOWS, tree("dot."), "does not allow '.'"),
        (WINDOWS, tree("Nul.txt"), "device"),
        (WINDOWS, tree("l", target=b"..\\..\\x"), "not a valid path"),
        (Rules(holds_links=False), tree("l", target=b"x"), "links cannot be made"),
        (Rules(max_name=143), tree("n" * 144), "name is longer"),
        (Rules(max_path=110), tree("n" * 9), "path would be longer"),
    ],
)
def test_a_name_is_refused_only_where_it_cannot_be_held(rules, entries, cause):
    names.check_names(entries, Rules(), 100)
    with pytest.raises(ShiftcastError, match=cause):
        names.check_names(entries, rules, 100)


def test_length_is_counted_as_the_file_system_counts_it():
    entries = tree("\u4e00" * 200)
    names.check_names(entries, MACOS, 0)
    with pytest.raises(ShiftcastError, match="name is longer"):
        names.check_names(entries, Rules(), 0)


def test_a_sender_cannot_plant_a_stage():
    with pytest.raises(ShiftcastError, match="unfinished downloads"):
        names.check_names(tree(".shiftcast-0123456789abcdef.partial"), Rules(), 0)


def test_one_name_in_two_folders_is_no_clash(bench, monkeypatch):
    monkeypatch.setattr(names, "probe", lambda scratch: MACOS)
    bench.make({"d/a/x": b"1", "d/b/X": b"2", "d/x": b"3"})
    bench.get()
    bench.assert_identical()


def test_a_refusal_leaves_nothing_behind(bench, monkeypatch):
    monkeypatch.setattr(names, "probe", lambda scratch: WINDOWS)
    bench.make({"d/a": b"1", "d/z?": b"2"})
    with pytest.raises(ShiftcastError, match=r"d/z\?"):
        bench.get()
    assert not bench.out.exists()


def test_the_probe_reports_what_the_file_system_does(tmp_path, monkeypatch):
    real = os.open

    def fussy(path, *rest):
        if b"?" in path or b"\xff" in path:
            raise OSError(22, "Invalid argument")
        return real(path, *rest)

    monkeypatch.setattr(os, "open", fussy)
    monkeypatch.setattr(os.path, "lexists", lambda path: path.endswith(b"CASE"))
    rules = names.probe(os.fsencode(tmp_path / "probe"))
    assert rules.windows_characters and rules.needs_utf8 and rules.folds_case and not rules.folds_unicode
    assert not list(tmp_path.iterdir())
