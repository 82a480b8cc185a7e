/* The inner loop for dense batches at L = 5, where the processor has GFNI. paths.c includes this once for each vector
   width, with NAMED, TARGET, Vector and INTRINSIC set.

   Sums of shifts load a row once for every output or two, and the loads limit them. Here the eight lanes of two rows
   are transposed, so that each byte has one bit of every lane. The shifts and folds from two rows to two outputs are
   then one 8 x 8 matrix of bits, which one instruction applies to every byte of a vector. */

#define EACH_VECTOR UNROLLED for (int v = 0; v < 8; v++)
/* Where a run of blocks holds vector `column` of the lane stored at `index`. */
#define PLACE(column, index) \
    (((column) * sizeof(Vector) / LANE * 4 + (index)) * LANE + (column) * sizeof(Vector) % LANE)

/* Number the 128 bytes that eight vectors have in one 16-byte column. Each round rotates that number's seven bits by
   one, so three gather a byte of every vector into each word, and four more undo that. */
TARGET INLINE void NAMED(interleave)(Vector vectors[8], const int rounds) {
    UNROLLED for (int round = 0; round < rounds; round++) {
        Vector old[8];
        EACH_VECTOR old[v] = vectors[v];
        EACH_VECTOR vectors[v] = v % 2 ? INTRINSIC(unpackhi_epi8)(old[v / 2], old[v / 2 + 4])
                                       : INTRINSIC(unpacklo_epi8)(old[v / 2], old[v / 2 + 4]);
    }
}

TARGET INLINE Vector NAMED(repeat)(uint64_t word) { return (Vector){0} + (long long)word; }

/* Bit k of byte i becomes the bit of byte 7 - k that byte i of `order` picks. */
TARGET INLINE Vector NAMED(transpose)(Vector words, uint64_t order) {
    return INTRINSIC(gf2p8affine_epi64_epi8)(NAMED(repeat)(order), words, 0);
}

/* Transposes a column of two rows. An odd row out is paired with itself, and its copy is multiplied by zero. */
TARGET INLINE void NAMED(load_pair)(Vector lanes[8], const Pass *pass, size_t pair, size_t place) {
    const uint8_t *first = pass->rows[2 * pair], *second = pass->rows[smaller(2 * pair + 1, pass->row_count - 1)];
    Vector loaded[8];
    EACH_VECTOR memcpy(&loaded[v], (v < 4 ? first : second) + place + v % 4 * LANE, sizeof(Vector));
    NAMED(interleave)(loaded, 3);
    EACH_VECTOR lanes[v] = NAMED(transpose)(loaded[v], 0x0102040810204080);
}

TARGET INLINE Vector NAMED(product)(Vector lanes, const Plan *plan, size_t pair) {
    uint64_t matrix;
    memcpy(&matrix, plan->steps + pair * sizeof matrix, sizeof matrix);
    return INTRINSIC(gf2p8affine_epi64_epi8)(lanes, NAMED(repeat)(matrix), 0);
}

/* Transposes the sums back, into a column of the plan's targets. */
TARGET INLINE void NAMED(store_pair)(Vector sums[8], const Plan *plan, size_t place) {
    EACH_VECTOR sums[v] = NAMED(transpose)(sums[v], 0x8040201008040201);
    NAMED(interleave)(sums, 4);
    UNROLLED for (int k = 0; k < 2; k++) {
        if (k == plan->target_count) break;
        const Target target = plan->targets[k];
        UNROLLED for (int index = 0; index < 4; index++) {
            Vector sum = sums[4 * k + index], earlier = {0};
            uint8_t *bytes = target.bytes + place + index * LANE;
            if (target.accumulate) memcpy(&earlier, bytes, sizeof earlier), sum ^= earlier;
            memcpy(bytes, &sum, sizeof sum);
        }
    }
}

TARGET INLINE void NAMED(affine_strip)(const Plan *plan, Vector staged[][8], size_t pairs, size_t place) {
    Vector sums[8];
    size_t pair = pairs % 2;
    EACH_VECTOR sums[v] = pair ? NAMED(product)(staged[0][v], plan, 0) : (Vector){0};
    for (; pair < pairs; pair += 2) /* two at a time, for AVX-512's XOR of three */
        EACH_VECTOR sums[v] ^=
            NAMED(product)(staged[pair][v], plan, pair) ^ NAMED(product)(staged[pair + 1][v], plan, pair + 1);
    NAMED(store_pair)(sums, plan, place);
}

/* The sums of two plans fit AVX-512's registers beside a pair of rows, so nothing need be staged. */
TARGET INLINE void NAMED(direct_strip)(const Pass *pass, size_t pairs, size_t place) {
    Vector first[8] = {0}, second[8] = {0}, lanes[8];
    for (size_t pair = 0; pair < pairs; pair++) {
        EACH_VECTOR prefetch(pass->rows[smaller(2 * pair + v / 4, pass->row_count - 1)] + place + v % 4 * LANE);
        NAMED(load_pair)(lanes, pass, pair, place);
        EACH_VECTOR {
            first[v] ^= NAMED(product)(lanes[v], &pass->plans[0], pair);
            second[v] ^= NAMED(product)(lanes[v], &pass->plans[1], pair);
        }
    }
    NAMED(store_pair)(first, &pass->plans[0], place);
    NAMED(store_pair)(second, &pass->plans[1], place);
}

TARGET static void NAMED(run_affine)(const Pass *pass) {
    const size_t pairs = (pass->row_count + 1) / 2;
    const size_t columns = pass->tiles * tile_blocks(AFFINE_LENGTH) * LANE / sizeof(Vector);
    Vector staged[GROUP_ROWS / 2][8];
    if (sizeof(Vector) == LANE && pass->plan_count == 2) {
        for (size_t column = 0; column < columns; column++) NAMED(direct_strip)(pass, pairs, PLACE(column, 0));
        return;
    }
    Lookahead ahead;
    lookahead_start(&ahead, pass);
    for (size_t column = 0; column < columns; column++) {
        size_t place = PLACE(column, 0);
        for (size_t pair = 0; pair < pairs; pair++) NAMED(load_pair)(staged[pair], pass, pair, place);
        for (size_t i = 0; i < pass->plan_count; i++) {
            lookahead_advance(&ahead, 4 * sizeof(Vector));
            NAMED(affine_strip)(&pass->plans[i], staged, pairs, place);
        }
    }
}

#undef EACH_VECTOR
#undef PLACE
#undef NAMED
#undef TARGET
#undef Vector
#undef INTRINSIC
