import codecs

import pytest

from shiftcast.node.fleet.hosts import Host, parse_file, parse_target


@pytest.mark.parametrize(
    ("target", "hosts", "folder"),
    [
        ("gpu[08-10,20]:/data", "gpu08 gpu09 gpu10 gpu20", "/data"),
        ("n[9-10].lan,a,a:", "n9.lan n10.lan a", "."),
        ("r[1-2]n[01-02]:x:y", "r1n01 r1n02 r2n01 r2n02", "x:y"),
        ("a,me@b,c,you@ad.org@d:~/my $HOME", "a me@b me@c you@ad.org@d", "~/my $HOME"),
        (
            "[fe80::1%eth0],10.0.0.[1-2],me@[::1]:/d",
            "fe80::1%eth0 10.0.0.1 10.0.0.2 me@::1",
            "/d",
        ),
        (":/data", "", "/data"),
    ],
)
def test_targets_are_read_as_pdsh_and_scp_read_them(target, hosts, folder):
    found, rest = parse_target(target)
    assert (" ".join(map(str, found)), rest) == (hosts, folder)


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("gpu01", "is not HOSTS:DIR"),
        ("./a:b", "is not HOSTS:DIR"),
        ("gpu[1-3:/d", "is not HOSTS:DIR"),
        ("gpu[3-1]:/d", "rising range"),
        ("gpu[]:/d", "rising range"),
        ("-oBatchMode=no:/d", "not a host name"),
        ("a;b:/d", "not a host name"),
        ("-l@a:/d", "not a user name"),
        ("2001:db8::7:/d", "goes in brackets"),
        ("a:2222:/d", "port"),
        ("n[1-999999999999]:/d", "at most 2048"),
        ("n[1-2000][1-2000][1-2000]:/d", "at most 2048"),
        ("a[1-2000],b[1-2000]:/d", "at most 2048"),
    ],
)
def test_a_bad_target_is_refused_with_its_cause(target, cause):
    with pytest.raises(ValueError, match=cause):
        parse_target(target)


TEXT = '# Zoë\'s rack\n\n a slots=4 max_slots=8\na\t# again\n"me@b[1-2]"\nc:8\n::1\nd, e,'


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("cp1252"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    ],
)
def test_a_file_of_hosts_is_read_as_people_save_it(data):
    assert list(map(str, parse_file(data))) == ["a", "me@b1", "me@b2", "c", "::1", "d", "e"]


def test_a_line_may_hold_settings_for_its_hosts():
    line = b"""a program=/opt/sc site=eu get-args="-o '/my #1'"\na"""
    assert parse_file(line) == [Host("a", "", "/opt/sc", ("-o", "/my #1", "--site=eu"))]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"# nobody\n", "names no host"),
        (b"a\n10.0.0.1 gpu01", "line 2: 'gpu01' follows the host"),
        (b"a ansible_host=10.0.0.1", "line 1: 'ansible_host=' is not known"),
        (b"a:2222", "line 1: .* port"),
        (b"caf\xe9", "line 1: .* not a host name"),
        (b"a program=x\na program=y", "twice"),
    ],
)
def test_a_line_that_could_be_misread_is_refused(data, cause):
    with pytest.raises(ValueError, match=cause):
        parse_file(data)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"a" * 3_000_000, "line 1: it is over 65536 characters"),
        (b"".join(b"# %d\n" % number for number in range(40_000)), "over 32768 different lines"),
        (b"n[1-2000]," * 6000, "at most 2048 hosts"),
    ],
    ids=["one line", "many lines", "many ranges"],
)
def test_a_file_that_would_take_long_to_read_is_refused(data, cause):
    with pytest.raises(ValueError, match=cause):
        parse_file(data)


def test_a_host_may_be_named_once_for_each_of_many_cores():
    assert len(parse_file(b"".join(b"n%d\n" % number * 256 for number in range(200)))) == 200
