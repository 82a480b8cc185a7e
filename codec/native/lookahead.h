/* Fetches rows and outputs from memory before a pass needs them.

   A batch walks through more buffers at once than the processor's own prefetcher follows, and memory delivers runs of
   one buffer about twice as fast as a few lines of each. So while a pass works on one run of every buffer, their next
   runs are fetched one after another. A share goes before each plan: all at once would stall on the processor's limit
   of misses in flight. */
#ifndef SHIFTCAST_LOOKAHEAD_H
#define SHIFTCAST_LOOKAHEAD_H

#include "paths.h"

#define RUN_BYTES 2048
#define STEP_BYTES (4 * LANE)

typedef struct {
    const uint8_t *buffers[GROUP_ROWS + BATCH];
    size_t count, size;
    size_t buffer, at; /* the next step */
    size_t earned, price; /* a step is fetched for each `price` that is earned */
} Lookahead;

INLINE void lookahead_start(Lookahead *ahead, const Pass *pass) {
    size_t count = 0;
    for (size_t i = 0; i < pass->row_count; i++) ahead->buffers[count++] = pass->rows[i];
    for (const Plan *plan = pass->plans; plan < pass->plans + pass->plan_count; plan++)
        for (int k = 0; k < plan->target_count; k++) ahead->buffers[count++] = plan->targets[k].bytes;
    ahead->count = count;
    ahead->size = pass->tiles * tile_size(pass->length) / RUN_BYTES * RUN_BYTES;
    ahead->buffer = ahead->earned = 0;
    ahead->at = RUN_BYTES;
    ahead->price = STEP_BYTES * pass->plan_count;
}

/* One plan is about to work on `width` bytes of each buffer. */
INLINE void lookahead_advance(Lookahead *ahead, size_t width) {
    size_t earned = ahead->earned + width * ahead->count, at = ahead->at;
    for (; earned >= ahead->price && at < ahead->size; earned -= ahead->price) {
        const uint8_t *step = ahead->buffers[ahead->buffer] + at;
        UNROLLED for (int line = 0; line < STEP_BYTES; line += LANE) __builtin_prefetch(step + line, 0, 2);
        if ((at += STEP_BYTES) % RUN_BYTES) continue;
        if (++ahead->buffer < ahead->count) at -= RUN_BYTES;
        else ahead->buffer = 0;
    }
    ahead->earned = earned;
    ahead->at = at;
}

/* For a loop that reads its rows at an even pace, and has no time to spare for keeping count. */
INLINE void prefetch(const uint8_t *address) { __builtin_prefetch((void *)((uintptr_t)address + 2 * STEP_BYTES)); }

#endif
