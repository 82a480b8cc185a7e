"""The code as the paper states it, in explicit matrices over GF(2). Shares nothing with the codec."""

import numpy as np

LANE = 64


def product(left, right):
    """Bytes wrap at 256, which keeps the parity."""
    return np.einsum("ij,jk->ik", left.astype(np.uint8), right.astype(np.uint8)) & 1


def circulant(coefficients):
    """The sum of C^j over the non-zero coefficients, where row i of C has its 1 in column i+1."""
    index = np.arange(len(coefficients))
    return coefficients[index - index[:, None]].astype(np.uint8)


def recipe_matrix(code, byte):
    return circulant(np.arange(1, code.block_length + 1) == byte)


def kernel_matrix(code, kernel):
    """A header as omega circulants, one above the other."""
    bits = np.unpackbits(np.frombuffer(kernel, np.uint8), bitorder="little")
    components = bits[: code.generation_size * code.block_length].reshape(-1, code.block_length)
    return np.vstack([circulant(component) for component in components])


def header(code, matrix):
    return np.packbits(matrix[:: code.block_length].ravel(), bitorder="little").tobytes()


def fold(units):
    """Multiplies by the paper's I-tilde: a row of ones above the identity."""
    lanes = units.shape[1] - 1
    return product(units, np.vstack([np.ones(lanes), np.eye(lanes)]))


def _blocks(code):
    step = (code.block_length - 1) * LANE
    return [(start, min(start + step, code.payload_size)) for start in range(0, code.payload_size, step)]


def source_units(code, data):
    """One row for each data unit, holding [0 m'] of every symbol side by side."""
    symbols = []
    for start in range(0, code.generation_bytes, code.symbol_size):
        symbol = np.frombuffer(
            data[start : start + code.symbol_size].ljust(code.payload_size, b"\0"), np.uint8
        )
        lanes = np.hstack([symbol[a:b].reshape(code.block_length - 1, -1) for a, b in _blocks(code)])
        symbols.append(np.pad(np.unpackbits(lanes, axis=1).T, ((0, 0), (1, 0))))
    return np.hstack(symbols)


def payload(code, units):
    """The bytes on the wire for data units of L bits."""
    lanes = np.packbits(fold(units).T, axis=1)
    return b"".join(lanes[:, at : at + LANE].tobytes() for at in range(0, lanes.shape[1], LANE))


def recode(code, matrices, recipe):
    """Follows a recipe on data units or on kernel matrices alike."""
    terms = [
        product(matrix, recipe_matrix(code, byte)) for matrix, byte in zip(matrices, recipe, strict=False)
    ]
    return np.bitwise_xor.reduce([np.zeros_like(matrices[0]), *terms])


def rank(code, kernels):
    """The number of independent packets: the binary rank of what reaches the wire, over L-1."""
    pivots = {}
    for kernel in kernels:
        for column in fold(kernel_matrix(code, kernel)).T:
            vector = int.from_bytes(np.packbits(column).tobytes())
            while vector and vector.bit_length() in pivots:
                vector ^= pivots[vector.bit_length()]
            if vector:
                pivots[vector.bit_length()] = vector
    return len(pivots) / (code.block_length - 1)


def random_kernel(code, rng):
    return rng.getrandbits(code.generation_size * code.block_length).to_bytes(code.header_size, "little")
