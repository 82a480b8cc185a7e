#include "multiply.h"

#include <stdlib.h>

/* Outputs planned at once. This bounds the scratch memory. */
#define BATCH 128
/* Staging a tile pays once each of its rows is read this many times. */
#define STAGING_READS 3

typedef struct {
    const Path *path;
    const Job *job;
    uint8_t *steps;
    uint8_t *staged[GROUP_ROWS + 1]; /* a tile for each row of a group, and one for an output */
} Work;

typedef struct {
    const uint8_t *header;
    uint8_t *bytes;
    bool started;
} Output;

void multiply_init(void) { plan_init(); }

INLINE uint64_t coefficient(const Job *job, const uint8_t *header, size_t row) {
    return ring_reduce(read_bits(header, job->header_size, row * job->length, job->length), job->length);
}

/* Writes an output that is zero or a copy of one row. For any other, marks the rows it needs and returns false. */
static bool write_plain(const Job *job, const Output *output, bool *needed) {
    size_t count = 0, last = 0;
    uint16_t rows[MAX_GENERATION_SIZE];
    for (size_t row = 0; row < job->row_count; row++) {
        rows[count] = row;
        count += coefficient(job, output->header, row) != 0;
    }
    if (count > 1 || (count && coefficient(job, output->header, last = rows[0]) != 1)) {
        while (count) needed[rows[--count]] = true;
        return false;
    }
    size_t copied = count ? smaller(job->row_size, job->output_size) : 0;
    if (copied) memcpy(output->bytes, job->rows[last], copied);
    memset(output->bytes + copied, 0, job->output_size - copied);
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

static void run_tail(const Work *work, const Pass *pass) {
    const Job *job = work->job;
    Tail tail = {.start = pass->tiles * tile_size(job->length), .lanes = job->length - 1};
    size_t left = payload_size(job->length, job->output_size) - tail.start, block = tail.lanes * LANE;
    if (!left) return;
    tail.whole = left / block * block;
    tail.width = left % block / tail.lanes;
    for (size_t i = 0; i < pass->row_count; i++) tail_spread(&tail, pass->rows[i], job->row_size, work->staged[i]);
    for (size_t i = 0; i < pass->plan_count; i++) {
        Plan plan = pass->plans[i];
        plan.output = work->staged[pass->row_count];
        if (plan.accumulate) tail_spread(&tail, pass->plans[i].output, job->output_size, plan.output);
        work->path->run(&(Pass){job->length, &plan, 1, (const uint8_t *const *)work->staged, .tiles = 1});
        tail_gather(&tail, plan.output, pass->plans[i].output, job->output_size);
    }
}

/* Adds the share of a group of rows to every output. */
static void run_group(const Work *work, const uint16_t *group, size_t size, Output *outputs, size_t count) {
    const Job *job = work->job;
    const uint8_t *rows[GROUP_ROWS];
    Plan plans[BATCH];
    Pass pass = {job->length, plans, 0, rows, size};
    size_t total_reads = 0;
    uint8_t *steps = work->steps;
    for (size_t i = 0; i < size; i++) rows[i] = job->rows[group[i]];
    for (Output *output = outputs; output < outputs + count; output++) {
        uint64_t coefficients[GROUP_ROWS];
        for (size_t i = 0; i < size; i++) coefficients[i] = coefficient(job, output->header, group[i]);
        Plan *plan = &plans[pass.plan_count];
        size_t reads = plan_make(plan, job->length, coefficients, size, steps);
        if (!reads) continue;
        plan->output = output->bytes;
        plan->accumulate = output->started;
        output->started = true;
        steps += reads + plan->rounds * job->length;
        total_reads += reads;
        pass.plan_count++;
    }
    pass.staged = total_reads >= STAGING_READS * size ? work->staged : NULL;
    pass.tiles = smaller(job->row_size, job->output_size) / tile_size(job->length);
    work->path->run(&pass);
    run_tail(work, &pass);
}

static void run_batch(const Work *work, size_t first, size_t end) {
    const Job *job = work->job;
    Output outputs[BATCH];
    bool needed[MAX_GENERATION_SIZE];
    uint16_t rows[MAX_GENERATION_SIZE];
    size_t count = 0, row_count = 0;
    memset(needed, 0, job->row_count);
    for (size_t i = first; i < end; i++) {
        outputs[count] = (Output){job->matrix + i * job->header_size, job->outputs[i], false};
        count += !write_plain(job, &outputs[count], needed);
    }
    for (size_t row = 0; row < job->row_count; row++)
        if (needed[row]) rows[row_count++] = row;
    for (size_t at = 0; at < row_count; at += GROUP_ROWS)
        run_group(work, rows + at, smaller(GROUP_ROWS, row_count - at), outputs, count);
}

bool multiply(const Path *path, const Job *job) {
    size_t tile = tile_size(job->length), tiles = smaller(GROUP_ROWS, job->row_count) + 1;
    uint8_t *scratch = malloc(LANE + tiles * tile + smaller(BATCH, job->output_count) * max_steps(job->length));
    if (!scratch) return false;
    uint8_t *aligned = scratch + -(uintptr_t)scratch % LANE;
    Work work = {path, job, aligned + tiles * tile};
    for (size_t i = 0; i < tiles; i++) work.staged[i] = aligned + i * tile;
    for (size_t first = 0; first < job->output_count; first += BATCH)
        run_batch(&work, first, smaller(first + BATCH, job->output_count));
    free(scratch);
    return true;
}
