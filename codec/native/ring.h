/* Elements of GF(2)[x]/(x^L + 1) as integers, and their place in a header. */
#ifndef SHIFTCAST_RING_H
#define SHIFTCAST_RING_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define MAX_BLOCK_LENGTH 61
#define MAX_GENERATION_SIZE 1024

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 13")

INLINE uint64_t ones(int count) { return ((uint64_t)1 << count) - 1; }

INLINE size_t header_size(int length, size_t components) { return (components * length + 7) / 8; }

INLINE size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

INLINE uint64_t ring_shift(uint64_t element, int shift, int length) {
    return (element << shift | element >> (length - shift)) & ones(length);
}

/* The remainder modulo 1 + x + ... + x^(L-1). */
INLINE uint64_t ring_reduce(uint64_t element, int length) {
    return element ^ (-(element >> (length - 1)) & ones(length));
}

/* Bits [start, start + count) of a little-endian integer of `size` bytes. 0 < count < 64, all in range. */
INLINE uint64_t read_bits(const uint8_t *bytes, size_t size, size_t start, int count) {
    uint64_t value = 0;
    if (size < 8) {
        for (size_t i = 0; i < size; i++) value |= (uint64_t)bytes[i] << 8 * i;
        return value >> start & ones(count);
    }
    size_t first = smaller(start / 8, size - 8);
    int skip = start - 8 * first;
    memcpy(&value, bytes + first, 8);
#if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    value = __builtin_bswap64(value);
#endif
    value >>= skip;
    if (skip + count > 64) value |= (uint64_t)bytes[first + 8] << (64 - skip);
    return value & ones(count);
}

/* ORs `value` in from bit `start`, touching no byte past its highest set bit. */
INLINE void write_bits(uint8_t *bytes, size_t start, uint64_t value) {
    bytes += start / 8;
    *bytes |= (uint8_t)(value << start % 8);
    for (value >>= 8 - start % 8; value; value >>= 8) *++bytes |= (uint8_t)value;
}

#endif
