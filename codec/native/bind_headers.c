/* The functions on headers and recipes. codec/headers.py is their twin and documents them. */
#include "binding.h"

/* Inverting fewer rows than this takes less time than handing the GIL over. */
#define RELEASE_GIL_ROWS 64

bool check_shape(long length, long size) {
    static const uint8_t valid[] = {3, 5, 11, 13, 19, 29, 37, 53, 59, 61};
    if (length > 0 && length <= MAX_BLOCK_LENGTH && memchr(valid, length, sizeof valid) && size >= 1 &&
        size <= MAX_GENERATION_SIZE)
        return true;
    PyErr_Format(PyExc_ValueError, "no code has block length %ld and generation size %ld", length, size);
    return false;
}

Py_ssize_t count_headers(const Shape *shape, const Py_buffer *headers) {
    Py_ssize_t count = headers->len / shape->header_size;
    if (headers->len % shape->header_size == 0 && count <= shape->size) return count;
    PyErr_Format(PyExc_ValueError, "expected up to %d kernels of %zu bytes each, got %zd bytes", shape->size,
                 shape->header_size, headers->len);
    return -1;
}

static bool check_recipe(const Shape *shape, const Py_buffer *shifts, Py_ssize_t held) {
    if (shifts->len > held) {
        PyErr_Format(PyExc_ValueError, "the recipe has %zd shifts for %zd packets", shifts->len, held);
        return false;
    }
    for (Py_ssize_t i = 0; i < shifts->len; i++)
        if (((const uint8_t *)shifts->buf)[i] > shape->length) {
            PyErr_Format(PyExc_ValueError, "a recipe's bytes must be 0 to %d", shape->length);
            return false;
        }
    return true;
}

static PyObject *shifted_kernel(PyObject *module, PyObject *args) {
    int length, size;
    Py_buffer kernels, shifts;
    if (!PyArg_ParseTuple(args, "iiy*y*", &length, &size, &kernels, &shifts)) return NULL;
    PyObject *result = NULL;
    if (check_shape(length, size)) {
        Shape shape = shape_of(length, size);
        Py_ssize_t held = count_headers(&shape, &kernels);
        uint8_t *out;
        if (held >= 0 && check_recipe(&shape, &shifts, held) && (result = new_bytes(shape.header_size, &out)))
            shifted_header(&shape, kernels.buf, shifts.buf, shifts.len, out);
    }
    PyBuffer_Release(&kernels);
    PyBuffer_Release(&shifts);
    return result;
}

static PyObject *local_kernel(PyObject *module, PyObject *args) {
    int length, size;
    Py_buffer shifts;
    if (!PyArg_ParseTuple(args, "iiy*", &length, &size, &shifts)) return NULL;
    PyObject *result = NULL;
    if (check_shape(length, size)) {
        Shape shape = shape_of(length, size);
        uint8_t *out;
        if (check_recipe(&shape, &shifts, size) && (result = new_bytes(shape.header_size, &out)))
            local_header(&shape, shifts.buf, shifts.len, out);
    }
    PyBuffer_Release(&shifts);
    return result;
}

static PyObject *random_recipe(PyObject *module, PyObject *args) {
    int length, held;
    unsigned long long seed;
    if (!PyArg_ParseTuple(args, "iiK", &length, &held, &seed) || !check_shape(length, held ? held : 1)) return NULL;
    uint8_t *shifts, any = 0;
    uint64_t state = seed;
    PyObject *result = new_bytes(held, &shifts);
    while (result && held && !any)
        for (int i = 0; i < held; i++) any |= shifts[i] = random_below(&state, length + 1);
    return result;
}

static PyObject *inverse_of(const Shape *shape, const Py_buffer *kernels) {
    Py_ssize_t held = count_headers(shape, kernels);
    if (held < 0) return NULL;
    Basis basis;
    if (!basis_init(&basis, shape, 2 * shape->words)) return PyErr_NoMemory();
    uint8_t *inverse;
    PyObject *result = new_bytes(kernels->len, &inverse);
    if (result) {
        PyThreadState *thread = held >= RELEASE_GIL_ROWS ? PyEval_SaveThread() : NULL;
        bool regular = held == shape->size && basis_invert(&basis, kernels->buf, inverse);
        if (thread) PyEval_RestoreThread(thread);
        if (!regular) {
            PyErr_SetString(PyExc_ValueError, "the kernels do not have full rank");
            Py_CLEAR(result);
        }
    }
    basis_free(&basis);
    return result;
}

static PyObject *invert(PyObject *module, PyObject *args) {
    int length, size;
    Py_buffer kernels;
    if (!PyArg_ParseTuple(args, "iiy*", &length, &size, &kernels)) return NULL;
    PyObject *result = NULL;
    if (check_shape(length, size)) {
        Shape shape = shape_of(length, size);
        result = inverse_of(&shape, &kernels);
    }
    PyBuffer_Release(&kernels);
    return result;
}

PyMethodDef header_functions[] = {
    {"shifted_kernel", shifted_kernel, METH_VARARGS, NULL},
    {"local_kernel", local_kernel, METH_VARARGS, NULL},
    {"random_recipe", random_recipe, METH_VARARGS, NULL},
    {"invert", invert, METH_VARARGS, NULL},
    {0},
};
