/* The inner loops. paths.c includes this once for each path, with NAMED, TARGET, VECTOR and REGISTERS set. */

typedef uint64_t NAMED(Vector) __attribute__((vector_size(VECTOR), aligned(1), may_alias));
#define Vector NAMED(Vector)
#define MAX_WAYS 4
#define UNROLLED _Pragma("GCC unroll 13")

/* Where a tile holds vector `column` of its first lane. */
INLINE size_t NAMED(place)(int column, int length) {
    return column / (LANE / VECTOR) * (length - 1) * LANE + column % (LANE / VECTOR) * VECTOR;
}

/* Runs a plan on `ways` vectors of each lane. For a constant length every index below is a constant, so the
   sums stay in registers and a shift costs nothing. */
TARGET INLINE void NAMED(strip)(const Plan *plan, const uint8_t *const *rows, size_t offset, uint8_t *output,
                                const int length, const int ways) {
    Vector sums[MAX_WAYS][13];
    const uint8_t *step = plan->steps;
    UNROLLED for (int way = 0; way < ways; way++)
        UNROLLED for (int lane = 0; lane < length; lane++) sums[way][lane] = (Vector){0};
    for (int rounds = plan->rounds;;) {
        UNROLLED for (int shift = 0; shift < length; shift++)
            for (int count = *step++; count; count--) {
                const uint8_t *row = rows[*step++] + offset;
                __asm__("" : "+r"(row)); /* keeps one base register, instead of one offset for each load */
                UNROLLED for (int way = 0; way < ways; way++)
                    UNROLLED for (int lane = 1; lane < length; lane++)
                        sums[way][(lane + shift) % length] ^=
                            *(const Vector *)(row + NAMED(place)(way, length) + (lane - 1) * LANE);
            }
        if (!--rounds) break;
        UNROLLED for (int way = 0; way < ways; way++) {
            Vector last = sums[way][length - 1];
            UNROLLED for (int lane = length - 1; lane > 0; lane--) sums[way][lane] ^= sums[way][lane - 1];
            sums[way][0] ^= last;
        }
    }
    bool accumulate = plan->accumulate;
    UNROLLED for (int way = 0; way < ways; way++)
        UNROLLED for (int lane = 1; lane < length; lane++) {
            Vector *target = (Vector *)(output + NAMED(place)(way, length) + (lane - 1) * LANE);
            Vector folded = sums[way][lane] ^ sums[way][0];
            if (accumulate) folded ^= *target;
            *target = folded;
        }
}

/* The same for lengths with more lanes than there are registers. Their plans have one round. */
TARGET static void NAMED(long_strip)(const Plan *plan, const uint8_t *const *rows, size_t offset, uint8_t *output,
                                     int length) {
    Vector sums[2 * MAX_BLOCK_LENGTH];
    const uint8_t *step = plan->steps;
    memset(sums, 0, 2 * length * sizeof *sums);
    for (int shift = 0; shift < length; shift++) {
        int count = *step++;
        for (int lane = 1; count && lane < length; lane += 2) {
            Vector first = sums[lane + shift], second = sums[lane + shift + 1];
            for (int i = 0; i < count; i++) {
                const uint8_t *source = rows[step[i]] + offset + (lane - 1) * LANE;
                first ^= *(const Vector *)source;
                second ^= *(const Vector *)(source + LANE);
            }
            sums[lane + shift] = first, sums[lane + shift + 1] = second;
        }
        step += count;
    }
    for (int lane = 1; lane < length; lane++) {
        Vector *target = (Vector *)(output + (lane - 1) * LANE);
        Vector folded = sums[lane] ^ sums[lane + length] ^ sums[length];
        if (plan->accumulate) folded ^= *target;
        *target = folded;
    }
}

/* `ways` is 0 for the long lengths. */
TARGET INLINE void NAMED(tiles)(const Pass *pass, const int length, const int ways) {
    const size_t tile = tile_size(length);
    const int columns = tile_blocks(length) * LANE / VECTOR;
    const uint8_t *const *rows = pass->staged ? (const uint8_t *const *)pass->staged : pass->rows;
    for (size_t start = 0; start < pass->tiles * tile; start += tile) {
        for (size_t i = 0; pass->staged && i < pass->row_count; i++) {
            const uint8_t *source = pass->rows[i] + start;
            uint8_t *target = pass->staged[i];
            for (size_t at = 0; at < tile; at += VECTOR) *(Vector *)(target + at) = *(const Vector *)(source + at);
        }
        for (const Plan *plan = pass->plans; plan < pass->plans + pass->plan_count; plan++)
            for (int column = 0; column < columns; column += ways ? ways : 1) {
                size_t place = NAMED(place)(column, length), offset = (pass->staged ? 0 : start) + place;
                if (ways) NAMED(strip)(plan, rows, offset, plan->output + start + place, length, ways);
                else NAMED(long_strip)(plan, rows, offset, plan->output + start + place, length);
            }
    }
}

TARGET static void NAMED(run)(const Pass *pass) {
    const int narrow_and_many = VECTOR < LANE && REGISTERS == 32 ? 2 : 1;
    switch (pass->length) {
    case 3: NAMED(tiles)(pass, 3, 4); break;
    case 5: NAMED(tiles)(pass, 5, 2 * narrow_and_many); break;
    case 11: NAMED(tiles)(pass, 11, narrow_and_many); break;
    case 13: NAMED(tiles)(pass, 13, narrow_and_many); break;
    default: NAMED(tiles)(pass, pass->length, 0);
    }
}

#undef Vector
#undef MAX_WAYS
#undef UNROLLED
#undef NAMED
#undef TARGET
#undef VECTOR
#undef REGISTERS
