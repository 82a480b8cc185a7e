from shiftcast.codec import pool

SIZE = 3 << 20


def test_a_buffer_is_used_again_only_after_its_last_view_is_gone():
    first = pool.take(SIZE)
    first[:4] = b"mine"
    part = first[:4]
    del first
    second = pool.take(SIZE)
    second[:4] = b"ours"
    assert part == b"mine"
    del part
    assert pool.take(SIZE)[:4] == b"mine"


def test_rows_do_not_overlap_and_go_back_only_with_the_last_of_them():
    rows = pool.take_rows(16, 256 << 10)
    for index, row in enumerate(rows):
        row[:] = bytes([index]) * (256 << 10)
    assert [set(row.tobytes()) for row in rows] == [{index} for index in range(16)]
    last = rows[-1]
    del rows, row
    pool.take_rows(16, 256 << 10)[-1][0] = 99
    assert last[0] == 15
