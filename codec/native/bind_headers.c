/* The functions on headers and recipes. codec/headers.py is their counterpart and documents them. */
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

Py_ssize_t count_headers(const Shape *shape, Py_ssize_t bytes) {
    Py_ssize_t count = bytes / shape->header_size;
    if (bytes % shape->header_size == 0 && count <= shape->size) return count;
    PyErr_Format(PyExc_ValueError, "expected up to %d kernels of %zu bytes each, got %zd bytes", shape->size,
                 shape->header_size, bytes);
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

static PyObject *follow_one(const Shape *shape, const uint8_t *headers, Py_ssize_t held, PyObject *recipe,
                            uint8_t *local) {
    Py_buffer shifts;
    if (!recipe || PyObject_GetBuffer(recipe, &shifts, PyBUF_SIMPLE)) return NULL;
    uint8_t *out;
    PyObject *kernel = check_recipe(shape, &shifts, held) ? new_bytes(shape->header_size, &out) : NULL;
    if (kernel) recipe_header(shape, headers, shifts.buf, shifts.len, out);
    if (kernel && local) recipe_header(shape, NULL, shifts.buf, shifts.len, local);
    PyBuffer_Release(&shifts);
    return kernel;
}

PyObject *follow_all(const Shape *shape, const Py_buffer *kernels, PyObject *recipes, Py_ssize_t count,
                     uint8_t *matrix) {
    Py_ssize_t held = kernels->buf ? count_headers(shape, kernels->len) : shape->size;
    PyObject *results = held < 0 ? NULL : PyList_New(count);
    for (Py_ssize_t i = 0; results && i < count; i++) {
        PyObject *recipe = PySequence_GetItem(recipes, i);
        uint8_t *local = matrix ? matrix + i * shape->header_size : NULL;
        PyObject *kernel = follow_one(shape, kernels->buf, held, recipe, local);
        Py_XDECREF(recipe);
        if (!kernel || PyList_SetItem(results, i, kernel)) Py_CLEAR(results);
    }
    return results;
}

static PyObject *follow(PyObject *module, PyObject *args) {
    int length, size;
    Py_buffer kernels;
    PyObject *recipes, *results = NULL;
    if (!PyArg_ParseTuple(args, "iiz*O", &length, &size, &kernels, &recipes)) return NULL;
    Py_ssize_t count = PySequence_Size(recipes);
    if (count >= 0 && check_shape(length, size)) {
        Shape shape = shape_of(length, size);
        results = follow_all(&shape, &kernels, recipes, count, NULL);
    }
    PyBuffer_Release(&kernels);
    return results;
}

static PyObject *random_recipes(PyObject *module, PyObject *args) {
    int length, held;
    Py_ssize_t count;
    unsigned long long seed;
    if (!PyArg_ParseTuple(args, "iinK", &length, &held, &count, &seed) || !check_shape(length, held ? held : 1))
        return NULL;
    uint64_t state = seed;
    PyObject *results = PyList_New(Py_MAX(count, 0));
    for (Py_ssize_t i = 0; results && i < count; i++) {
        uint8_t *shifts, any = 0;
        PyObject *recipe = new_bytes(held, &shifts);
        while (recipe && held && !any)
            for (int row = 0; row < held; row++) any |= shifts[row] = random_below(&state, length + 1);
        if (!recipe || PyList_SetItem(results, i, recipe)) Py_CLEAR(results);
    }
    return results;
}

static PyObject *invert(PyObject *module, PyObject *args) {
    int length, size;
    PyObject *given;
    if (!PyArg_ParseTuple(args, "iiS", &length, &size, &given) || !check_shape(length, size)) return NULL;
    const uint8_t *kernels = (const uint8_t *)PyBytes_AsString(given);
    Py_ssize_t bytes = PyBytes_Size(given);
    Shape shape = shape_of(length, size);
    Py_ssize_t held = count_headers(&shape, bytes);
    if (held < 0) return NULL;
    Basis basis;
    if (!basis_init(&basis, &shape, 2 * shape.words)) return PyErr_NoMemory();
    uint8_t *inverse;
    PyObject *result = new_bytes(bytes, &inverse);
    if (result) {
        PyThreadState *thread = held >= RELEASE_GIL_ROWS ? PyEval_SaveThread() : NULL;
        bool regular = held == size && basis_invert(&basis, kernels, inverse);
        if (thread) PyEval_RestoreThread(thread);
        if (!regular) {
            PyErr_SetString(PyExc_ValueError, "the kernels do not have full rank");
            Py_CLEAR(result);
        }
    }
    basis_free(&basis);
    return result;
}

PyMethodDef header_functions[] = {
    {"follow", follow, METH_VARARGS, NULL},
    {"random_recipes", random_recipes, METH_VARARGS, NULL},
    {"invert", invert, METH_VARARGS, NULL},
    {0},
};
