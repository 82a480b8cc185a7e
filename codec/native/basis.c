#include "basis.h"

#include <stdlib.h>

typedef uint64_t Pair __attribute__((vector_size(16), aligned(8), may_alias));

/* With the default block length as a constant, the loops over its bits unroll into registers. */
#define DEFAULT_LENGTH 5

Shape shape_of(int length, int size) {
    Shape shape = {.length = length, .size = size, .per_word = 64 / length};
    shape.words = (size + 2 * shape.per_word - 1) / (2 * shape.per_word) * 2;
    shape.low = ones(shape.per_word * length) / ones(length);
    shape.header_size = header_size(length, size);
    return shape;
}

INLINE uint64_t read_word(const Shape *shape, const uint8_t *header, int word) {
    size_t step = shape->per_word * shape->length, end = shape->size * shape->length, start = word * step;
    return start < end ? read_bits(header, shape->header_size, start, smaller(step, end - start)) : 0;
}

static void row_read(const Shape *shape, const uint8_t *header, uint64_t *restrict row) {
    for (int word = 0; word < shape->words; word++) row[word] = read_word(shape, header, word);
}

static void row_write(const Shape *shape, const uint64_t *row, uint8_t *header) {
    memset(header, 0, shape->header_size);
    for (int word = 0; word < shape->words; word++)
        if (row[word]) write_bits(header, word * shape->per_word * shape->length, row[word]);
}

/* Sums the headers that share a shift, then applies the shifts by Horner's rule. */
static void shifted_header(const Shape *shape, const uint8_t *headers, const uint8_t *shifts, size_t count,
                           uint8_t *out) {
    uint64_t sum[MAX_WORDS], by_byte[MAX_BLOCK_LENGTH + 1];
    int length = shape->length;
    for (int word = 0; word < shape->words; word++) {
        for (int byte = 0; byte <= length; byte++) by_byte[byte] = 0;
        for (size_t i = 0; i < count; i++)
            by_byte[shifts[i]] ^= read_word(shape, headers + i * shape->header_size, word);
        uint64_t total = 0;
        for (int byte = length; byte > 0; byte--) {
            uint64_t top = total >> (length - 1) & shape->low;
            total = ((total ^ top << (length - 1)) << 1 | top) ^ by_byte[byte];
        }
        sum[word] = total;
    }
    row_write(shape, sum, out);
}

static void local_header(const Shape *shape, const uint8_t *shifts, size_t count, uint8_t *out) {
    memset(out, 0, shape->header_size);
    for (size_t i = 0; i < count; i++) {
        size_t bit = i * shape->length + shifts[i] - (shifts[i] != 0);
        out[bit / 8] |= (shifts[i] != 0) << bit % 8;
    }
}

void recipe_header(const Shape *shape, const uint8_t *headers, const uint8_t *shifts, size_t count, uint8_t *out) {
    if (headers) shifted_header(shape, headers, shifts, count, out);
    else local_header(shape, shifts, count, out);
}

/* Euclid's algorithm. The element is reduced and not zero. */
static uint64_t field_inverse(uint64_t element, int length) {
    uint64_t other = ones(length), factor = 1, other_factor = 0;
    while (element != 1) {
        int gap = __builtin_clzll(other) - __builtin_clzll(element);
        if (gap < 0) {
            uint64_t held = element, held_factor = factor;
            element = other, factor = other_factor;
            other = held, other_factor = held_factor;
            gap = -gap;
        }
        element ^= other << gap;
        factor ^= other_factor << gap;
    }
    return factor;
}

/* Clears the top bit of each component by adding 1 + x + ... + x^(L-1) where it is set. */
INLINE Pair reduce(Pair pair, uint64_t low, int length) {
    Pair top = pair >> (length - 1) & low;
    return pair ^ ((top << length) - top);
}

/* Reduced components have a clear top bit, so the shift never carries into a neighbour. */
INLINE Pair times_x(Pair pair, uint64_t low, int length) { return reduce(pair << 1, low, length); }

/* Factors are applied four bits at a time, through tables of 16 entries. At L = 5 one digit is all of a factor. */
INLINE int digits(int length) { return (length + 2) / 4; }

INLINE int digit_of(uint64_t factor, int digit) { return factor >> 4 * digit & 15; }

INLINE uint64_t component(const uint64_t *row, Pivot at, int length) {
    return row[at.word] >> at.bit & ones(length);
}

/* Leaves in `row` what the basis cannot express; true if that is not zero. */
INLINE bool eliminate(const Basis *basis, uint64_t *row, int length) {
    uint64_t low = basis->shape.low, factors[MAX_GENERATION_SIZE], left = 0;
    const uint64_t *terms[MAX_GENERATION_SIZE];
    int count = 0;
    for (int word = 0; word < basis->width; word += 2)
        *(Pair *)(row + word) = reduce(*(Pair *)(row + word), low, length);
    for (int i = 0; i < basis->rank; i++) {
        factors[count] = component(row, basis->pivots[i], length);
        terms[count] = basis->rows + i * basis->width;
        count += factors[count] != 0;
    }
    for (int word = 0; word < basis->width; word += 2) {
        Pair total = {0};
        for (int digit = digits(length) - 1; count && digit >= 0; digit--) {
            Pair sums[16], zero = {0};
            __asm__("" : "+m"(zero)); /* a plain memset here becomes a slow string instruction */
            for (int value = 0; value < 16; value++) sums[value] = zero;
            for (int i = 0; i < count; i++) sums[digit_of(factors[i], digit)] ^= *(const Pair *)(terms[i] + word);
            UNROLLED for (int bit = 3; bit >= 0; bit--) {
                int half = 1 << bit;
                total = times_x(total, low, length);
                for (int value = 0; value < half; value++) {
                    total ^= sums[half + value];
                    sums[value] ^= sums[half + value];
                }
            }
        }
        *(Pair *)(row + word) ^= total;
    }
    for (int word = 0; word < basis->shape.words; word++) left |= row[word];
    return left != 0;
}

/* Scales an eliminated row to a leading 1, stores it, and clears its pivot column in the other rows. */
INLINE void append(Basis *basis, const uint64_t *row, int length) {
    Pivot pivot = {0, 0};
    while (!row[pivot.word]) pivot.word++;
    pivot.bit = __builtin_ctzll(row[pivot.word]) / length * length;
    uint64_t low = basis->shape.low, scale = field_inverse(component(row, pivot, length), length);
    uint64_t factors[MAX_GENERATION_SIZE], *targets[MAX_GENERATION_SIZE];
    int count = 0;
    for (int i = 0; i < basis->rank; i++) {
        targets[count] = basis->rows + i * basis->width;
        factors[count] = component(targets[count], pivot, length);
        count += factors[count] != 0;
    }
    for (int word = 0; word < basis->width; word += 2) {
        Pair multiples[16], scaled = {0};
        for (int bit = length - 2; bit >= 0; bit--)
            scaled = times_x(scaled, low, length) ^ (*(const Pair *)(row + word) & -(scale >> bit & 1));
        *(Pair *)(basis->rows + basis->rank * basis->width + word) = scaled;
        if (!count || !(scaled[0] | scaled[1])) continue;
        multiples[0] = (Pair){0};
        for (int digit = 0; digit < digits(length); digit++) {
            UNROLLED for (int bit = 0; bit < 4; bit++) {
                int half = 1 << bit;
                for (int value = 0; value < half; value++) multiples[half + value] = multiples[value] ^ scaled;
                scaled = times_x(scaled, low, length);
            }
            for (int i = 0; i < count; i++) *(Pair *)(targets[i] + word) ^= multiples[digit_of(factors[i], digit)];
        }
    }
    basis->pivots[basis->rank++] = pivot;
}

static bool eliminate_row(const Basis *basis, uint64_t *row) {
    int length = basis->shape.length;
    return length == DEFAULT_LENGTH ? eliminate(basis, row, DEFAULT_LENGTH) : eliminate(basis, row, length);
}

static bool add_row(Basis *basis, uint64_t *row) {
    if (basis->rank == basis->shape.size || !eliminate_row(basis, row)) return false;
    if (basis->shape.length == DEFAULT_LENGTH) append(basis, row, DEFAULT_LENGTH);
    else append(basis, row, basis->shape.length);
    return true;
}

bool basis_init(Basis *basis, const Shape *shape, int width) {
    size_t words = (size_t)shape->size * width;
    *basis = (Basis){.shape = *shape, .width = width};
    basis->rows = malloc(words * sizeof(uint64_t) + shape->size * sizeof(Pivot));
    if (!basis->rows) return false;
    basis->pivots = (Pivot *)(basis->rows + words);
    return true;
}

bool basis_copy(Basis *copy, const Basis *basis) {
    if (!basis_init(copy, &basis->shape, basis->width)) return false;
    copy->rank = basis->rank;
    memcpy(copy->rows, basis->rows, sizeof(uint64_t) * basis->rank * basis->width);
    memcpy(copy->pivots, basis->pivots, sizeof(Pivot) * basis->rank);
    return true;
}

void basis_free(Basis *basis) { free(basis->rows); }

bool basis_contains(const Basis *basis, const uint8_t *header) {
    uint64_t row[MAX_WORDS];
    row_read(&basis->shape, header, row);
    return !eliminate_row(basis, row);
}

bool basis_add(Basis *basis, const uint8_t *header) {
    uint64_t row[MAX_WORDS];
    row_read(&basis->shape, header, row);
    return add_row(basis, row);
}

bool basis_invert(Basis *basis, const uint8_t *headers, uint8_t *inverse) {
    const Shape *shape = &basis->shape;
    uint64_t row[2 * MAX_WORDS], *unit = row + shape->words;
    for (int i = 0; i < shape->size; i++) {
        row_read(shape, headers + i * shape->header_size, row);
        memset(unit, 0, shape->words * sizeof *unit);
        unit[i / shape->per_word] = (uint64_t)1 << i % shape->per_word * shape->length;
        if (!add_row(basis, row)) return false;
    }
    for (int i = 0; i < shape->size; i++) {
        int column = basis->pivots[i].word * shape->per_word + basis->pivots[i].bit / shape->length;
        row_write(shape, basis->rows + i * basis->width + shape->words, inverse + column * shape->header_size);
    }
    return true;
}
