"""How a path is chosen, and the extension's own checks, which the Python layer normally pre-empts."""

import os
import subprocess
import sys

import pytest

from shiftcast.codec import Packet, backend

ROUND_TRIP = """
from shiftcast.codec import Code, Decoder, Encoder, kernel_name
code = Code(5, 2, 2)
encoder, decoder = Encoder(code, b"data"), Decoder(code)
while decoder.rank < 2:
    decoder.add(encoder.encode())
print(kernel_name(), decoder.decode().decode(), "numpy" in sys.modules)
"""

needs_extension = pytest.mark.skipif(backend.available() == ["numpy"], reason="the C backend is not built")


def run(kernel="", prelude=""):
    return subprocess.run(
        [sys.executable, "-c", f"import sys\n{prelude}\n{ROUND_TRIP}"],
        env=os.environ | {"SHIFTCAST_KERNEL": kernel},
        capture_output=True,
        text=True,
    )


@needs_extension
def test_the_fastest_path_is_the_default_and_needs_no_numpy():
    result = run()
    assert (result.stdout, result.stderr) == (f"{backend.available()[0]} data False\n", "")


@needs_extension
def test_the_environment_forces_a_path():
    assert run("baseline").stdout == "baseline data False\n"


def test_forcing_a_missing_path_lists_the_choices():
    assert "SHIFTCAST_KERNEL='mmx' is not available here; choose from " in run("mmx").stderr


def test_numpy_takes_over_with_one_notice():
    result = run(prelude="sys.modules['shiftcast.codec._native'] = None")
    assert result.stdout == "numpy data True\n"
    (notice,) = result.stderr.splitlines()
    assert "the C kernel is missing" in notice


@needs_extension
@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        ("multiply", (7, 1, (bytes(6),), 6, b"\1", None), "no code has"),
        ("multiply", (5, 1025, (), 4, b"", None), "no code has"),
        ("multiply", (5, 1, (bytes(4),) * 2, 4, b"\1", None), "more rows"),
        ("multiply", (5, 2, (bytes(4), bytes(3)), 4, b"\1\0", None), "wrong length"),
        ("multiply", (5, 1, (bytes(4),), 5, b"\1", None), "wrong length"),
        ("multiply", (5, 2, (bytes(4),), 4, b"\1", None), "whole number"),
        ("multiply", (5, 2, bytes(9), 4, b"\1\0", None), "wrong length"),
        ("multiply", (5, 1, (), -1, b"\1", None), "out of range"),
        ("multiply", (5, 1, (bytes(4),), 4, b"\1", bytearray(5)), "wrong length"),
        ("follow", (5, 1, None, [b"\1\1"]), "2 shifts for 1"),
        ("follow", (5, 1, None, [b"\xff"]), "must be 0 to 5"),
        ("recode", (5, 1, (bytes(3),), 8, None, [b"\1"], Packet), "wrong length"),
        ("recode", (5, 1, (bytes(4),), 4, b"\1\1", [], Packet), "up to 1 kernels"),
        ("random_recipes", (5, -1, 1, 0), "no code has"),
        ("invert", (5, 2, b"\1\0"), "full rank"),
        ("invert", (5, 2, b"\1\0\2\0"), "full rank"),
    ],
)
def test_the_extension_checks_every_length_itself(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(backend.load("baseline"), function)(*arguments)
