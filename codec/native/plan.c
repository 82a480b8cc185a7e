#include "plan.h"

#define MAX_TABLE_LENGTH 13

/* A term x^shift (1 + x)^round is numbered round * L + shift. For each field element, `last` is the final term of a
   shortest sum of terms that gives it. */
typedef struct {
    int length, rounds;
    uint16_t values[MAX_ROUNDS * MAX_TABLE_LENGTH];
    uint8_t last[1 << (MAX_TABLE_LENGTH - 1)];
} Table;

static Table tables[] = {{.length = 5, .rounds = 3}, {.length = 11, .rounds = 6}, {.length = 13, .rounds = 6}};

#define TABLE_COUNT (sizeof tables / sizeof *tables)

/* Breadth first from zero, early rounds first. */
static void table_fill(Table *table) {
    int length = table->length, terms = table->rounds * length;
    uint64_t power = 1;
    for (int round = 0; round < table->rounds; round++, power ^= ring_shift(power, 1, length))
        for (int shift = 0; shift < length; shift++)
            table->values[round * length + shift] = ring_reduce(ring_shift(power, shift, length), length);
    uint16_t queue[sizeof table->last] = {0};
    bool seen[sizeof table->last] = {true};
    for (int head = 0, tail = 1; tail < 1 << (length - 1); head++)
        for (int term = 0; term < terms; term++) {
            uint16_t element = queue[head] ^ table->values[term];
            if (seen[element]) continue;
            seen[element] = true;
            table->last[element] = term;
            queue[tail++] = element;
        }
}

/* Each element of GF(16) as the quarter of an affine matrix that takes a pair's first row to its first output: bit
   8 - j of byte 8 - k says whether lane j is added to lane k. */
static uint64_t quarters[1 << (AFFINE_LENGTH - 1)];

static uint64_t quarter_of(uint64_t element) {
    uint64_t quarter = 0;
    for (int from = 1; from < AFFINE_LENGTH; from++) {
        uint64_t product = ring_shift(element, from, AFFINE_LENGTH);
        for (int to = 1; to < AFFINE_LENGTH; to++)
            quarter |= ((product >> to ^ product) & 1) << (8 * (8 - to) + 8 - from);
    }
    return quarter;
}

void plan_init(void) {
    for (size_t i = 0; i < sizeof quarters / sizeof *quarters; i++) quarters[i] = quarter_of(i);
    for (size_t i = 0; i < TABLE_COUNT; i++) table_fill(&tables[i]);
}

/* Sets bit i of rows_of[term] for each term of coefficient i, and returns the highest term. */
static int split(int length, const uint64_t *coefficients, size_t count, uint32_t *rows_of) {
    const Table *table = NULL;
    int highest = 0;
    for (size_t i = 0; i < TABLE_COUNT; i++)
        if (tables[i].length == length) table = &tables[i];
    for (size_t row = 0; row < count; row++) {
        uint64_t rest = coefficients[row];
        /* Without a table, the lighter of an element and its complement has at most (L-1)/2 terms. */
        if (!table && __builtin_popcountll(rest) > length / 2) rest ^= ones(length);
        while (rest) {
            int term = table ? table->last[rest] : __builtin_ctzll(rest);
            rest ^= table ? table->values[term] : (uint64_t)1 << term;
            rows_of[term] |= (uint32_t)1 << row;
            if (term > highest) highest = term;
        }
    }
    return highest;
}

static void append_list(Plan *plan, uint8_t *steps, uint32_t rows) {
    uint8_t *list = steps + plan->step_count, count = 0;
    for (; rows; rows &= rows - 1) list[++count] = __builtin_ctz(rows);
    list[0] = count;
    plan->step_count += 1 + count;
    plan->reads += count;
}

void plan_one(Plan *plan, int length, const uint64_t *coefficients, size_t count, uint8_t *steps) {
    uint32_t rows_of[MAX_ROUNDS * MAX_BLOCK_LENGTH];
    memset(rows_of, 0, MAX_ROUNDS * length * sizeof *rows_of);
    int rounds = split(length, coefficients, count, rows_of) / length + 1;
    *plan = (Plan){.target_count = 1, .rounds = rounds, .steps = steps};
    for (int round = rounds - 1; round >= 0; round--)
        for (int shift = 0; shift < length; shift++) append_list(plan, steps, rows_of[round * length + shift]);
}

void plan_affine(Plan *plan, const uint64_t *first, const uint64_t *second, size_t count, uint8_t *steps) {
    uint64_t matrices[GROUP_ROWS / 2] = {0};
    for (size_t row = 0; row < count; row++)
        matrices[row / 2] |= (quarters[first[row]] | (second ? quarters[second[row]] >> 32 : 0)) >> row % 2 * 4;
    memcpy(steps, matrices, sizeof matrices);
    *plan = (Plan){.target_count = second ? 2 : 1, .steps = steps, .step_count = sizeof matrices, .reads = count};
}

bool plan_two(Plan *plan, int length, const uint64_t *first, const uint64_t *second, size_t count, int lists_per_row,
              uint8_t *steps) {
    /* At L = 3 and at L = 5, the recipe byte of each reduced element, or -1 if it is no single shift. */
    static const int8_t bytes[2][16] = {{0, 1, 2, 3}, {0, 1, 2, -1, 3, -1, -1, -1, 4, -1, -1, -1, -1, -1, -1, 5}};
    enum { MAX_LISTS = (MAX_PAIRED_LENGTH + 1) * (MAX_PAIRED_LENGTH + 1) };
    if (length > MAX_PAIRED_LENGTH) return false;
    const int8_t *byte_of = bytes[length == 5];
    uint8_t lists[GROUP_ROWS], sizes[MAX_LISTS] = {0}, ends[MAX_LISTS];
    size_t shared = 0, end = 0;
    for (size_t row = 0; row < count; row++) {
        int one = byte_of[first[row]], other = byte_of[second[row]];
        if ((one | other) < 0) return false;
        sizes[lists[row] = one * (length + 1) + other]++;
        shared += (one != 0) & (other != 0);
    }
    if ((int)shared * lists_per_row < (length + 1) * (length + 1) - 1) return false;
    for (int list = 1; list < (length + 1) * (length + 1); list++) {
        steps[end++] = sizes[list];
        ends[list] = end;
        end += sizes[list];
    }
    for (size_t row = 0; row < count; row++)
        if (lists[row]) steps[ends[lists[row]]++] = row;
    *plan = (Plan){.target_count = 2, .steps = steps, .step_count = end, .reads = count - sizes[0]};
    return true;
}
