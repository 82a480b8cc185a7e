/* What the files that face Python share. A function that returns false or NULL has set an exception. */
#ifndef SHIFTCAST_BINDING_H
#define SHIFTCAST_BINDING_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "basis.h"

extern PyMethodDef header_functions[], payload_functions[];
extern PyType_Spec span_spec;

bool check_shape(long length, long size);
/* How many headers so many bytes hold, or -1. */
Py_ssize_t count_headers(const Shape *shape, Py_ssize_t bytes);
/* The list of kernels that the first `count` recipes give; a view of None stands for the unit kernels. A `matrix`
   receives the recipes themselves, as headers. */
PyObject *follow_all(const Shape *shape, const Py_buffer *kernels, PyObject *recipes, Py_ssize_t count,
                     uint8_t *matrix);

/* A bytes object to be filled through *contents. */
static inline PyObject *new_bytes(size_t size, uint8_t **contents) {
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, size);
    *contents = bytes ? (uint8_t *)PyBytes_AsString(bytes) : NULL;
    return bytes;
}

/* SplitMix64, scaled to [0, bound). codec/headers.py draws the same numbers. */
static inline uint32_t random_below(uint64_t *state, uint32_t bound) {
    uint64_t z = *state += 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return ((z ^ z >> 31) >> 32) * bound >> 32;
}

#endif
