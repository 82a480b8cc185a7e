/* A matrix of ring elements times rows of payload. Nothing here depends on Python. */
#ifndef SHIFTCAST_MULTIPLY_H
#define SHIFTCAST_MULTIPLY_H

#include "paths.h"

/* Rows and outputs round up to the same payload size: rows are padded with zeros, outputs are cut. */
typedef struct {
    int length;
    const uint8_t *matrix; /* one header for each output; component i multiplies row i */
    size_t header_size;
    const uint8_t **rows;
    size_t row_count, row_size;
    uint8_t **outputs;
    size_t output_count, output_size;
} Job;

INLINE size_t payload_size(int length, size_t size) { return (size + length - 2) / (length - 1) * (length - 1); }

/* False when memory runs out. */
bool multiply(const Path *path, const Job *job);

#endif
