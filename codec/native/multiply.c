#include "multiply.h"

#include <stdlib.h>

/* Staging a tile pays once each of its rows is read this many times, unless the rows lie well where they are. */
#define STAGING_READS 4
/* The first-level cache has a set for each line of a page, and a set has room for this many rows beside outputs. */
#define PAGE 4096
#define ROWS_PER_SET 6
/* With fewer outputs the rows are read about as fast as they can be fetched. */
#define PREFETCH_OUTPUTS 3

/* Relative times, as measured on Zen 4 and 5. A sum of shifts pays for each coefficient that is not zero. The affine
   loop pays to transpose each row (the path says how much) and each output, and then for every coefficient. */
enum { SHIFT_COST = 4, DENSE_COST = 6, AFFINE_OUTPUT_COST = 13, AFFINE_COST = 1 };

typedef struct {
    const Path *path;
    const Job *job;
    uint64_t *coefficients; /* reduced, for a batch of outputs */
    uint8_t *steps;
    uint8_t *staged[GROUP_ROWS + BATCH]; /* a tile for each row of a group and each output of a batch */
} Work;

typedef struct {
    const uint64_t *coefficients;
    Target target;
} Output;

typedef struct {
    const uint16_t *rows;
    size_t size;
} Group;

static void read_coefficients(const Job *job, const uint8_t *header, uint64_t *restrict coefficients) {
    const int length = job->length;
    const size_t per_word = 64 / length;
    for (size_t row = 0; row < job->row_count;) {
        size_t count = smaller(per_word, job->row_count - row);
        uint64_t word = read_bits(header, job->header_size, row * length, count * length);
        for (; count; count--, word >>= length) coefficients[row++] = ring_reduce(word & ones(length), length);
    }
}

/* Writes an output that is zero or a copy of one row; false for any other. */
static bool write_plain(const Job *job, const Output *output) {
    size_t count = 0, last = 0;
    for (size_t row = 0; row < job->row_count; row++) {
        if (!output->coefficients[row]) continue;
        if (count++ || output->coefficients[row] != 1) return false;
        last = row;
    }
    size_t copied = count ? smaller(job->row_size, job->output_size) : 0;
    if (copied) memcpy(output->target.bytes, job->rows[last], copied);
    memset(output->target.bytes + copied, 0, job->output_size - copied);
    return true;
}

/* The end of a payload that is no whole tile: whole blocks, then perhaps one with narrower lanes. Spread out to
   full lanes, it runs as any other tile; what lies beside the narrow lanes is computed and dropped. */
typedef struct {
    size_t start, whole, lanes, width;
} Tail;

static void copy_padded(uint8_t *target, const uint8_t *bytes, size_t size, size_t start, size_t count) {
    size_t present = start < size ? smaller(count, size - start) : 0;
    if (present) memcpy(target, bytes + start, present);
    if (present < count) memset(target + present, 0, count - present);
}

static void tail_spread(const Tail *tail, const uint8_t *bytes, size_t size, uint8_t *tile) {
    copy_padded(tile, bytes, size, tail->start, tail->whole);
    for (size_t lane = 0; tail->width && lane < tail->lanes; lane++)
        copy_padded(tile + tail->whole + lane * LANE, bytes, size, tail->start + tail->whole + lane * tail->width,
                    tail->width);
}

static void tail_gather(const Tail *tail, const uint8_t *tile, uint8_t *bytes, size_t size) {
    size_t at = tail->start + tail->whole;
    memcpy(bytes + tail->start, tile, smaller(at, size) - tail->start);
    for (size_t lane = 0; at < size; lane++, at += tail->width)
        memcpy(bytes + at, tile + tail->whole + lane * LANE, smaller(tail->width, size - at));
}

/* `plans` are those of the pass, and are spent afterwards. */
static void run_tail(const Work *work, Run *run, const Pass *pass, Plan *plans) {
    const Job *job = work->job;
    Tail tail = {.start = pass->tiles * tile_size(job->length), .lanes = job->length - 1};
    size_t left = payload_size(job->length, job->output_size) - tail.start, block = tail.lanes * LANE;
    if (!left) return;
    tail.whole = left / block * block;
    tail.width = left % block / tail.lanes;
    for (size_t i = 0; i < pass->row_count; i++) tail_spread(&tail, pass->rows[i], job->row_size, work->staged[i]);
    uint8_t *outputs[BATCH], *const *tiles = work->staged + pass->row_count;
    size_t count = 0;
    for (size_t i = 0; i < pass->plan_count; i++)
        for (int k = 0; k < plans[i].target_count; k++, count++) {
            Target *target = &plans[i].targets[k];
            if (target->accumulate) tail_spread(&tail, target->bytes, job->output_size, tiles[count]);
            outputs[count] = target->bytes;
            target->bytes = tiles[count];
        }
    const uint8_t *const *rows = (const uint8_t *const *)work->staged;
    run(&(Pass){job->length, plans, pass->plan_count, rows, pass->row_count, .tiles = 1});
    for (size_t i = 0; i < count; i++) tail_gather(&tail, tiles[i], outputs[i], job->output_size);
}

/* Plans the next output, or the next two together, and returns how many. */
static int plan_next(Plan *plan, const Work *work, bool affine, const Group *group, Output *outputs, size_t left,
                     uint8_t *steps) {
    const int length = work->job->length, lists_per_row = work->path->lists_per_row;
    uint64_t coefficients[2][GROUP_ROWS];
    for (size_t k = 0; k < smaller(2, left); k++)
        for (size_t i = 0; i < group->size; i++) coefficients[k][i] = outputs[k].coefficients[group->rows[i]];
    if (affine) plan_affine(plan, coefficients[0], left < 2 ? NULL : coefficients[1], group->size, steps);
    else if (left < 2 || !plan_two(plan, length, coefficients[0], coefficients[1], group->size, lists_per_row, steps))
        plan_one(plan, length, coefficients[0], group->size, steps);
    for (int k = 0; plan->reads && k < plan->target_count; k++) {
        plan->targets[k] = outputs[k].target;
        outputs[k].target.accumulate = true;
    }
    return plan->target_count;
}

static bool affine_pays(const Work *work, const Group *group, const Output *outputs, size_t count) {
    if (!work->path->run_affine || work->job->length != AFFINE_LENGTH) return false;
    size_t cost = 0, even = count + count % 2;
    for (size_t k = 0; k < count; k++)
        for (size_t i = 0; i < group->size; i++) {
            uint64_t element = outputs[k].coefficients[group->rows[i]];
            bool dense = (element & (element - 1)) && element != ones(AFFINE_LENGTH - 1);
            cost += (element != 0) * SHIFT_COST + dense * (DENSE_COST - SHIFT_COST);
        }
    return cost > work->path->affine_row_cost * group->size + even * (AFFINE_OUTPUT_COST + AFFINE_COST * group->size);
}

/* The rows are aligned, and a tile of each fits the first-level cache at once. */
static bool lie_well(const uint8_t *const *rows, size_t count, size_t tile) {
    uint8_t sharing[PAGE / LANE] = {0};
    for (size_t i = 0; i < count; i++) {
        uintptr_t address = (uintptr_t)rows[i];
        if (address % LANE) return false;
        for (size_t at = address; at < address + tile; at += LANE)
            if (++sharing[at % PAGE / LANE] > ROWS_PER_SET) return false;
    }
    return true;
}

/* Adds the share of a group of rows to every output. */
static void run_group(const Work *work, const Group *group, Output *outputs, size_t count) {
    const Job *job = work->job;
    const uint8_t *rows[GROUP_ROWS];
    Plan plans[BATCH];
    Pass pass = {job->length, plans, 0, rows, group->size};
    size_t reads = 0;
    uint8_t *steps = work->steps;
    for (size_t i = 0; i < group->size; i++) rows[i] = job->rows[group->rows[i]];
    bool affine = affine_pays(work, group, outputs, count);
    Run *run = affine ? work->path->run_affine : work->path->run;
    for (size_t next = 0; next < count;) {
        Plan *plan = &plans[pass.plan_count];
        next += plan_next(plan, work, affine, group, outputs + next, count - next, steps);
        steps += plan->step_count;
        reads += plan->reads;
        pass.plan_count += plan->reads != 0;
    }
    size_t tile = tile_size(job->length);
    if (reads >= STAGING_READS * group->size && !lie_well(rows, group->size, tile)) pass.staged = work->staged;
    pass.prefetch = count >= PREFETCH_OUTPUTS;
    pass.tiles = smaller(job->row_size, job->output_size) / tile;
    run(&pass);
    run_tail(work, run, &pass, plans);
}

static void run_batch(const Work *work, size_t first, size_t end) {
    const Job *job = work->job;
    Output outputs[BATCH];
    uint64_t needed[MAX_GENERATION_SIZE];
    uint16_t rows[MAX_GENERATION_SIZE];
    size_t count = 0, row_count = 0;
    memset(needed, 0, job->row_count * sizeof *needed);
    for (size_t i = first; i < end; i++) {
        uint64_t *coefficients = work->coefficients + count * job->row_count;
        read_coefficients(job, job->matrix + i * job->header_size, coefficients);
        outputs[count] = (Output){coefficients, {job->outputs[i], false}};
        if (write_plain(job, &outputs[count])) continue;
        for (size_t row = 0; row < job->row_count; row++) needed[row] |= coefficients[row];
        count++;
    }
    for (size_t row = 0; row < job->row_count; row++) {
        rows[row_count] = row;
        row_count += needed[row] != 0;
    }
    for (size_t at = 0; at < row_count; at += GROUP_ROWS)
        run_group(work, &(Group){rows + at, smaller(GROUP_ROWS, row_count - at)}, outputs, count);
}

bool multiply(const Path *path, const Job *job) {
    size_t batch = smaller(BATCH, job->output_count), coefficients = batch * job->row_count * sizeof(uint64_t);
    size_t tile = tile_size(job->length), tiles = smaller(GROUP_ROWS, job->row_count) + batch;
    uint8_t *scratch = malloc(LANE + tiles * tile + coefficients + batch * max_steps(job->length));
    if (!scratch) return false;
    uint8_t *aligned = scratch + -(uintptr_t)scratch % LANE, *after_tiles = aligned + tiles * tile;
    Work work = {path, job, (uint64_t *)after_tiles, after_tiles + coefficients};
    for (size_t i = 0; i < tiles; i++) work.staged[i] = aligned + i * tile;
    for (size_t first = 0; first < job->output_count; first += BATCH)
        run_batch(&work, first, smaller(first + BATCH, job->output_count));
    free(scratch);
    return true;
}
