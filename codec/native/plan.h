/* A plan says how to make one output from a group of rows, in a form that needs no arithmetic on shifts.

   The output is built by Horner's rule in (1 + x): each round multiplies the sum so far by 1 + x and then adds
   shifted rows. Every non-zero element of GF(16) is x^s (1 + x)^r with r < 3, so at L = 5 each row is read once
   whatever its coefficient. A recoding needs a single round. */
#ifndef SHIFTCAST_PLAN_H
#define SHIFTCAST_PLAN_H

#include "ring.h"

#define GROUP_ROWS 32
#define MAX_ROUNDS 6

typedef struct {
    uint8_t *output;
    bool accumulate; /* add to the output, which holds the sum over earlier groups */
    int rounds;
    /* For each round and then each shift: how many rows, followed by their indices in the group. */
    const uint8_t *steps;
} Plan;

INLINE size_t max_steps(int length) { return MAX_ROUNDS * length + GROUP_ROWS * (length / 2); }

void plan_init(void);
/* Writes the steps for reduced coefficients and sets plan->rounds and plan->steps. Returns how many rows they read. */
size_t plan_make(Plan *plan, int length, const uint64_t *coefficients, size_t count, uint8_t *steps);

#endif
