"""The released names, parameters, flags, events and routes may only grow."""

import pytest

from promises import surface


# The slow parts are in tests/system/test_release.py.
@pytest.mark.parametrize("part", [part for part in surface.PARTS if part not in surface.SLOW])
def test_all_that_was_public_still_is(part):
    assert surface.broken_promises(part) == {}
