/* A plan says how to make one output from a group of rows, in a form that needs no arithmetic on shifts.

   The output is built by Horner's rule in (1 + x): each round multiplies the sum so far by 1 + x and then adds
   shifted rows. Every non-zero element of GF(16) is x^s (1 + x)^r with r < 3, so at L = 5 each row is read once
   whatever its coefficient. A recoding needs a single round.

   Loads are what limits the speed, so two recodings at L = 3 or 5 can share one plan, which reads each row once for
   both. */
#ifndef SHIFTCAST_PLAN_H
#define SHIFTCAST_PLAN_H

#include "ring.h"

#define GROUP_ROWS 32
#define MAX_ROUNDS 6
#define MAX_PAIRED_LENGTH 5
#define AFFINE_LENGTH 5

typedef struct {
    uint8_t *bytes;
    bool accumulate; /* add to the bytes, which hold the sum over earlier groups */
} Target;

/* Steps are lists of rows: a count, then that many indices in the group. One target has a list for each round and
   shift. Two targets have a list for each pair of recipe bytes but (0, 0). The steps of a plan for
   affine.h are instead a 64-bit matrix for each pair of rows. */
typedef struct {
    Target targets[2];
    int target_count, rounds;
    const uint8_t *steps;
    size_t step_count, reads;
} Plan;

INLINE size_t max_steps(int length) { return MAX_ROUNDS * length + GROUP_ROWS * (length / 2 + 2); }

void plan_init(void);
/* These take the reduced coefficients of `count` rows, and set all of a plan but its targets. */
void plan_one(Plan *plan, int length, const uint64_t *coefficients, size_t count, uint8_t *steps);
/* `second` is NULL for a single output. */
void plan_affine(Plan *plan, const uint64_t *first, const uint64_t *second, size_t count, uint8_t *steps);
/* False if the two cannot share a plan, or share too few rows to gain by it: one for each `lists_per_row` lists. */
bool plan_two(Plan *plan, int length, const uint64_t *first, const uint64_t *second, size_t count, int lists_per_row,
              uint8_t *steps);

#endif
