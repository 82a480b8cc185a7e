/* The inner loops, compiled once for each instruction set. */
#ifndef SHIFTCAST_PATHS_H
#define SHIFTCAST_PATHS_H

#include "plan.h"

#define LANE 64
/* Outputs planned at once. This bounds the scratch memory. */
#define BATCH 128

/* Payloads are processed a tile at a time. A group's tiles fit the first-level cache together. */
INLINE int tile_blocks(int length) { return length == 3 ? 4 : length == 5 ? 2 : 1; }
INLINE size_t tile_size(int length) { return (size_t)tile_blocks(length) * (length - 1) * LANE; }

typedef struct {
    int length;
    const Plan *plans;
    size_t plan_count;
    const uint8_t *const *rows;
    size_t row_count;
    /* If set, each tile of row i is first copied to staged[i], which is aligned and clear of cache conflicts. */
    uint8_t *const *staged;
    size_t tiles;
    bool prefetch; /* there is work enough to fetch rows and outputs beside it */
} Pass;

typedef void Run(const Pass *pass);

typedef struct {
    const char *name;
    Run *run;
    int lists_per_row; /* walking so many of a plan's lists takes as long as loading one row for a strip */
    Run *run_affine; /* NULL without GFNI */
    int affine_row_cost; /* in the units of multiply.c */
} Path;

void paths_init(void);
/* The paths this processor can run, fastest first, ended by one without a name. */
extern Path usable_paths[];
const Path *path_named(const char *name);

#endif
