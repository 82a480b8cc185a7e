/* The inner loops. paths.c includes this once for each path, with NAMED, TARGET, VECTOR and REGISTERS set.

   A strip is `ways` vectors of each lane. For a constant length every index into its sums is a constant, so they
   stay in registers and a shift costs nothing. */

typedef uint64_t NAMED(Vector) __attribute__((vector_size(VECTOR), aligned(1), may_alias));
#define Vector NAMED(Vector)
typedef Vector NAMED(Sums)[4][13];
#define Sums NAMED(Sums)

#define EACH_WAY UNROLLED for (int way = 0; way < ways; way++)
#define EACH_LANE(first) UNROLLED for (int lane = first; lane < length; lane++)
/* Where a tile holds vector `column` of a lane. Lane 0 is not stored. */
#define PLACE(column, lane) \
    (((column) / (LANE / VECTOR) * (length - 1) + (lane) - 1) * LANE + (column) % (LANE / VECTOR) * VECTOR)

TARGET INLINE void NAMED(fold)(Sums sums, Target target, size_t offset, const int length, const int ways) {
    EACH_WAY EACH_LANE(1) {
        Vector *place = (Vector *)(target.bytes + offset + PLACE(way, lane));
        Vector folded = sums[way][lane] ^ sums[way][0];
        if (target.accumulate) folded ^= *place;
        *place = folded;
    }
}

TARGET INLINE void NAMED(strip)(const Plan *plan, const uint8_t *const *rows, size_t from, size_t to,
                                const int length, const int ways) {
    Sums sums;
    const uint8_t *step = plan->steps;
    EACH_WAY EACH_LANE(0) sums[way][lane] = (Vector){0};
    for (int rounds = plan->rounds;;) {
        UNROLLED for (int shift = 0; shift < length; shift++)
            for (int count = *step++; count; count--) {
                const uint8_t *row = one_register(rows[*step++] + from);
                EACH_WAY EACH_LANE(1) sums[way][(lane + shift) % length] ^= *(const Vector *)(row + PLACE(way, lane));
            }
        if (!--rounds) break;
        EACH_WAY {
            Vector last = sums[way][length - 1];
            UNROLLED for (int lane = length - 1; lane > 0; lane--) sums[way][lane] ^= sums[way][lane - 1];
            sums[way][0] ^= last;
        }
    }
    NAMED(fold)(sums, plan->targets[0], to, length, ways);
}

TARGET INLINE void NAMED(paired_strip)(const Plan *plan, const uint8_t *const *rows, size_t from, size_t to,
                                       const int length, const int ways) {
    Sums first, second;
    const uint8_t *step = plan->steps;
    EACH_WAY EACH_LANE(0) first[way][lane] = second[way][lane] = (Vector){0};
    UNROLLED for (int one = 0; one <= length; one++)
        UNROLLED for (int other = 0; other <= length; other++)
            for (int count = one || other ? *step++ : 0; count; count--) {
                const uint8_t *row = one_register(rows[*step++] + from);
                EACH_WAY EACH_LANE(1) {
                    Vector value = *(const Vector *)(row + PLACE(way, lane));
#ifdef __x86_64__
                    __asm__("" : "+v"(value)); /* one load, not one folded into each XOR */
#endif
                    if (one) first[way][(lane + one - 1) % length] ^= value;
                    if (other) second[way][(lane + other - 1) % length] ^= value;
                }
            }
    NAMED(fold)(first, plan->targets[0], to, length, ways);
    NAMED(fold)(second, plan->targets[1], to, length, ways);
}

/* For lengths with more lanes than there are registers. Their plans have one round. */
TARGET static void NAMED(long_strip)(const Plan *plan, const uint8_t *const *rows, size_t from, size_t to,
                                     int length) {
    Vector sums[2 * MAX_BLOCK_LENGTH];
    const uint8_t *step = plan->steps;
    memset(sums, 0, 2 * length * sizeof *sums);
    for (int shift = 0; shift < length; shift++) {
        int count = *step++;
        for (int lane = 1; count && lane < length; lane += 2) {
            Vector odd = sums[lane + shift], even = sums[lane + shift + 1];
            for (int i = 0; i < count; i++) {
                const uint8_t *source = rows[step[i]] + from + PLACE(0, lane);
                odd ^= *(const Vector *)source;
                even ^= *(const Vector *)(source + LANE);
            }
            sums[lane + shift] = odd, sums[lane + shift + 1] = even;
        }
        step += count;
    }
    for (int lane = 1; lane < length; lane++) {
        Vector *place = (Vector *)(plan->targets[0].bytes + to + PLACE(0, lane));
        Vector folded = sums[lane] ^ sums[lane + length] ^ sums[length];
        if (plan->targets[0].accumulate) folded ^= *place;
        *place = folded;
    }
}

/* `ways` is 0 for the long lengths. */
TARGET INLINE void NAMED(tile)(const Plan *plan, const uint8_t *const *rows, size_t from, size_t to,
                               const int length, const int ways) {
    const int columns = tile_blocks(length) * LANE / VECTOR, paired_ways = REGISTERS / (length == 3 ? 8 : 16);
    bool paired = ways && length <= MAX_PAIRED_LENGTH && plan->target_count == 2;
    for (int column = 0; column < columns; column += paired ? paired_ways : ways ? ways : 1) {
        size_t place = PLACE(column, 1);
        if (paired) NAMED(paired_strip)(plan, rows, from + place, to + place, length, paired_ways);
        else if (ways) NAMED(strip)(plan, rows, from + place, to + place, length, ways);
        else NAMED(long_strip)(plan, rows, from + place, to + place, length);
    }
}

TARGET INLINE void NAMED(tiles)(const Pass *pass, const int length, const int ways) {
    const size_t tile = tile_size(length);
    const uint8_t *const *rows = pass->staged ? (const uint8_t *const *)pass->staged : pass->rows;
    size_t start = 0, end = pass->tiles * tile;
    /* One output reads nothing twice and so needs no tile to stay cached; longer runs suit the prefetcher. */
    if (ways && VECTOR == LANE && length > 3 && !pass->staged && pass->plan_count == 1 &&
        pass->plans->target_count == 1)
        for (; start + 2 * tile <= end; start += 2 * tile)
            NAMED(strip)(pass->plans, rows, start, start, length, 2 * ways);
    Lookahead ahead;
    lookahead_start(&ahead, pass);
    for (; start < end; start += tile) {
        for (size_t i = 0; pass->staged && i < pass->row_count; i++) {
            const uint8_t *source = pass->rows[i] + start;
            uint8_t *copy = pass->staged[i];
            for (size_t at = 0; at < tile; at += VECTOR) *(Vector *)(copy + at) = *(const Vector *)(source + at);
        }
        for (size_t i = 0; i < pass->plan_count; i++) {
            if (pass->prefetch) lookahead_advance(&ahead, tile);
            NAMED(tile)(&pass->plans[i], rows, pass->staged ? 0 : start, start, length, ways);
        }
    }
}

TARGET static void NAMED(run)(const Pass *pass) {
    /* A strip can be no wider than a tile, which holds AVX-512 back from using all its registers. */
    const int wider = VECTOR < LANE && REGISTERS == 32 ? 2 : 1;
    switch (pass->length) {
    case 3: NAMED(tiles)(pass, 3, 4); break;
    case 5: NAMED(tiles)(pass, 5, 2 * wider); break;
    case 11: NAMED(tiles)(pass, 11, wider); break;
    case 13: NAMED(tiles)(pass, 13, wider); break;
    default: NAMED(tiles)(pass, pass->length, 0);
    }
}

#undef Vector
#undef Sums
#undef EACH_WAY
#undef EACH_LANE
#undef PLACE
#undef NAMED
#undef TARGET
#undef VECTOR
#undef REGISTERS
