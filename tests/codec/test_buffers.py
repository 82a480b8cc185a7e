import random
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from shiftcast.codec import Code, Decoder, Encoder, backend
from shiftcast.codec.buffers import combine, combine_into, decode_into, recipe_matrix
from support import circulant

CODE = Code(5, 6, 1001)
LARGE = Code(5, 16, 65536)

needs_extension = pytest.mark.skipif(backend.active.name == "numpy", reason="the C backend is not in use")


def generation(code):
    """The symbols, and a decoder that holds a full rank of dense packets."""
    rng = random.Random(0)
    symbols = [rng.randbytes(code.symbol_size) for _ in range(code.generation_size)]
    encoder, decoder = Encoder(code, b"".join(symbols)), Decoder(code)
    while decoder.rank < code.generation_size:
        decoder.add(*encoder.combine([circulant.random_kernel(code, rng)]))
    return symbols, decoder


def as_views(decoder):
    """The kernels, and the payloads at odd addresses in writable memory."""
    packets = decoder.packets
    return [each.kernel for each in packets], [
        memoryview(bytearray(b"!" + each.payload))[1:] for each in packets
    ]


def test_recipes_on_some_rows_fill_exactly_the_buffers_given(path):
    _, decoder = generation(CODE)
    recipes = [b"\1\5\0\3", b"\0\1", b"", b"\2\2\2\2"]
    areas = [bytearray(b"!" * (CODE.payload_size + 2)) for _ in recipes]
    rows, matrix = as_views(decoder)[1][:4], recipe_matrix(CODE, recipes)
    combine_into(CODE, rows, matrix, [memoryview(area)[1:-1] for area in areas])
    expected = [packet.payload for packet in decoder.combine(recipes)]
    assert areas == [b"!" + payload + b"!" for payload in expected]
    assert combine(CODE, rows, matrix) == expected


@pytest.mark.parametrize("size", [CODE.symbol_size, CODE.payload_size])
@pytest.mark.parametrize("wanted", [[], [4], [5, 0, 2], range(6)], ids=str)
def test_only_the_wanted_symbols_are_decoded(path, wanted, size):
    symbols, decoder = generation(CODE)
    outs = {index: bytearray(b"!" * size) for index in wanted}
    decode_into(CODE, *as_views(decoder), outs)
    assert outs == {index: symbols[index].ljust(size, b"\0") for index in wanted}


@pytest.mark.parametrize(
    "kind", [bytearray, lambda data: np.frombuffer(bytearray(data), np.uint32).reshape(-1, 251)]
)
def test_rows_and_outputs_may_be_any_contiguous_buffers(path, kind):
    _, decoder = generation(CODE)
    payloads, recipes = [packet.payload for packet in decoder.packets], [b"\1\2\3\4\5\1"]
    for rows in (list(map(kind, payloads)), kind(b"".join(payloads))):
        out = kind(bytes(CODE.payload_size))
        combine_into(CODE, rows, recipe_matrix(CODE, recipes), [out])
        assert bytes(out) == decoder.combine(recipes)[0].payload


def test_decoding_refuses_before_it_writes(path):
    kernels, rows = as_views(generation(CODE)[1])
    out = bytearray(CODE.symbol_size)
    with pytest.raises(ValueError, match="full rank"):
        decode_into(CODE, [*kernels[:5], kernels[0]], rows, {0: out})
    with pytest.raises(ValueError, match="6 rows, not 5"):
        decode_into(CODE, kernels, rows[:5], {0: out})
    with pytest.raises(ValueError, match="0 to 5, not 6"):
        decode_into(CODE, kernels, rows, {0: out, 6: bytearray(out)})
    assert not any(out)


@pytest.mark.parametrize(
    ("rows", "outs", "message"),
    [
        ([1004, 1001], [1004, 1004], "a row has the wrong length"),
        ([1000], [1004, 1004], "a row has the wrong length"),
        ([1004] * 7, [1004, 1004], "more rows"),
        ([1004], [1004], "one output for each kernel"),
        ([1004], [1004, 1001], "an output has the wrong length"),
        ([1004], [1005, 1005], "an output has the wrong length"),
        ([], [0, 0], "an output has the wrong length"),
    ],
)
def test_buffers_of_the_wrong_size_are_refused_and_let_go(path, rows, outs, message):
    rows, outs = list(map(bytearray, rows)), list(map(bytearray, outs))
    with pytest.raises(ValueError, match=message):
        combine_into(CODE, rows, recipe_matrix(CODE, [b"\1", b"\2"]), outs)
    for buffer in rows + outs:
        buffer.clear()  # a view that was still open would forbid this


def test_an_output_must_be_writable(path):
    with pytest.raises(BufferError, match="not writable"):
        combine_into(CODE, [bytes(1004)], recipe_matrix(CODE, [b"\1"]), [bytes(1004)])


@needs_extension
def test_decoding_allocates_nothing_like_a_payload():
    kernels, rows = as_views(generation(LARGE)[1])
    outs = {index: bytearray(LARGE.symbol_size) for index in range(16)}
    tracemalloc.start()
    decode_into(LARGE, kernels, rows, outs)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < LARGE.symbol_size / 4


@needs_extension
def test_other_threads_run_during_the_arithmetic():
    """With no forced switches, a thread that never gave up the GIL would finish before `start` returns."""
    rows, out = [bytes(LARGE.payload_size)] * 16, bytearray(LARGE.payload_size)
    matrix, others_ran, seen = recipe_matrix(LARGE, [b"\2" * 16]), [], []

    def work():
        for _ in range(100_000):
            combine_into(LARGE, rows, matrix, [out])
            if others_ran:
                return seen.append(True)

    interval, worker = sys.getswitchinterval(), threading.Thread(target=work)
    sys.setswitchinterval(1000)
    try:
        worker.start()
        others_ran.append(True)
        worker.join()
    finally:
        sys.setswitchinterval(interval)
    assert seen


def test_many_threads_decode_from_the_same_rows():
    symbols, decoder = generation(LARGE)
    kernels, rows = as_views(decoder)

    def decode(first):
        outs = {index: bytearray(LARGE.symbol_size) for index in range(first, 16)}
        decode_into(LARGE, kernels, rows, outs)
        return list(outs.values())

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(decode, range(16))) == [symbols[first:] for first in range(16)]
