import random

from shiftcast.node.web.ranks import MAX_CELLS, filling
from shiftcast.overlay.ranges import Ranges


def test_each_generation_has_its_own_cell_while_they_are_few():
    share, cells = filling(Ranges([0, 1, 2, 5, 9]), [(3, 0.5), (4, 1.0), (2, 0.5), (8, 0.5)], range(1, 7))
    assert cells == [100, 100, 50, 99, 100, 0]  # full rank is not yet verified
    assert share == 0.75


def test_a_million_generations_fit_the_same_cells_and_one_gap_shows():
    whole = Ranges()
    whole.add(0, 1_000_000)
    whole.remove(500_001, 500_002)
    cells = filling(whole, [], range(1_000_000)).cells
    assert cells == [100] * (MAX_CELLS // 2) + [99] + [100] * (MAX_CELLS // 2 - 1)


def test_the_share_counts_scattered_generations_and_ignores_claims_past_the_end():
    members = random.Random(0).sample(range(2000), 900)
    whole = Ranges([*members, 2**64 - 2])
    assert filling(whole, [], range(1000)).share == sum(each < 1000 for each in members) / 1000


def test_no_generations_make_no_cells():
    assert filling(Ranges(), [], range(0)) == (0, [])
