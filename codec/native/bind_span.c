/* The Span type. codec/headers.py is its counterpart, down to the order of the random draws, and documents it. */
#include "binding.h"

typedef struct {
    PyObject_HEAD
    Basis basis;
} Span;

static long int_attribute(PyObject *object, const char *name) {
    PyObject *attribute = PyObject_GetAttrString(object, name);
    long value = attribute ? PyLong_AsLong(attribute) : -1;
    Py_XDECREF(attribute);
    return value;
}

static PyObject *span_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    static char *names[] = {"code", NULL};
    PyObject *code;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "O", names, &code)) return NULL;
    long length = int_attribute(code, "block_length");
    long size = PyErr_Occurred() ? -1 : int_attribute(code, "generation_size");
    if (PyErr_Occurred() || !check_shape(length, size)) return NULL;
    Shape shape = shape_of(length, size);
    Span *span = (Span *)PyType_GenericAlloc(type, 0);
    if (!span || basis_init(&span->basis, &shape, shape.words)) return (PyObject *)span;
    Py_DECREF(span);
    return PyErr_NoMemory();
}

static void span_dealloc(PyObject *self) {
    PyTypeObject *type = Py_TYPE(self);
    basis_free(&((Span *)self)->basis);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *span_copy(PyObject *self, PyObject *unused) {
    Span *copy = (Span *)PyType_GenericAlloc(Py_TYPE(self), 0);
    if (!copy || basis_copy(&copy->basis, &((Span *)self)->basis)) return (PyObject *)copy;
    Py_DECREF(copy);
    return PyErr_NoMemory();
}

static PyObject *span_rank(PyObject *self, void *unused) { return PyLong_FromLong(((Span *)self)->basis.rank); }

static PyObject *offer(PyObject *self, PyObject *kernel, bool add) {
    Basis *basis = &((Span *)self)->basis;
    Py_buffer header;
    if (PyObject_GetBuffer(kernel, &header, PyBUF_SIMPLE)) return NULL;
    PyObject *result = NULL;
    if ((size_t)header.len == basis->shape.header_size)
        result = PyBool_FromLong(add ? basis_add(basis, header.buf) : basis_contains(basis, header.buf));
    else
        PyErr_Format(PyExc_ValueError, "expected a kernel of %zu bytes, got %zd", basis->shape.header_size,
                     header.len);
    PyBuffer_Release(&header);
    return result;
}

static PyObject *span_add(PyObject *self, PyObject *kernel) { return offer(self, kernel, true); }

static PyObject *span_contains(PyObject *self, PyObject *kernel) { return offer(self, kernel, false); }

static int extend(Basis *basis, const uint8_t *headers, Py_ssize_t count) {
    int before = basis->rank;
    for (Py_ssize_t i = 0; i < count; i++) basis_add(basis, headers + i * basis->shape.header_size);
    return basis->rank - before;
}

static PyObject *span_extend(PyObject *self, PyObject *kernels) {
    Basis *basis = &((Span *)self)->basis;
    Py_buffer headers;
    if (PyObject_GetBuffer(kernels, &headers, PyBUF_SIMPLE)) return NULL;
    Py_ssize_t count = count_headers(&basis->shape, headers.len);
    PyObject *gain = count < 0 ? NULL : PyLong_FromLong(extend(basis, headers.buf, count));
    PyBuffer_Release(&headers);
    return gain;
}

/* Adds the recipe's kernel to the basis and, if it is new, lists it. A neighbour without `headers` holds the
   source packets, and only the kernel is listed. */
static bool try_recipe(Basis *basis, const uint8_t *headers, const uint8_t *shifts, Py_ssize_t held,
                       PyObject *results) {
    uint8_t kernel[MAX_GENERATION_SIZE * 8];
    Py_ssize_t size = basis->shape.header_size;
    recipe_header(&basis->shape, headers, shifts, held, kernel);
    if (!basis_add(basis, kernel)) return true;
    PyObject *item = PyBytes_FromStringAndSize((const char *)kernel, size);
    if (item && headers) item = Py_BuildValue("NN", PyBytes_FromStringAndSize((const char *)shifts, held), item);
    bool listed = item && !PyList_Append(results, item);
    Py_XDECREF(item);
    return listed;
}

static bool draw_mixed(Basis *basis, const uint8_t *headers, int held, Py_ssize_t count, uint64_t state,
                       PyObject *results) {
    int on_offer = basis->shape.size - basis->rank;
    if (headers) {
        Basis joint;
        if (!basis_copy(&joint, basis)) return PyErr_NoMemory();
        on_offer = extend(&joint, headers, held);
        basis_free(&joint);
    }
    uint8_t shifts[MAX_GENERATION_SIZE];
    while (PyList_Size(results) < Py_MIN(count, on_offer)) {
        int used = 0;
        for (int i = 0; i < held; i++) used += (shifts[i] = random_below(&state, basis->shape.length + 1)) != 0;
        if (used >= Py_MIN(2, held) && !try_recipe(basis, headers, shifts, held, results)) return false;
    }
    return true;
}

static bool draw_plain(Basis *basis, const uint8_t *headers, int held, Py_ssize_t count, uint64_t state,
                       PyObject *results) {
    uint16_t untried[MAX_GENERATION_SIZE];
    uint8_t shifts[MAX_GENERATION_SIZE];
    for (int i = 0; i < held; i++) untried[i] = i, shifts[i] = 0;
    for (int left = held; left && PyList_Size(results) < count; left--) {
        int pick = random_below(&state, left), row = untried[pick];
        untried[pick] = untried[left - 1];
        shifts[row] = 1;
        if (!try_recipe(basis, headers, shifts, held, results)) return false;
        shifts[row] = 0;
    }
    return true;
}

static PyObject *span_draw(PyObject *self, PyObject *args, PyObject *keywords) {
    static char *names[] = {"kernels", "count", "seed", "mixed", NULL};
    Basis *basis = &((Span *)self)->basis;
    Py_buffer kernels;
    Py_ssize_t count;
    unsigned long long seed;
    int mixed = 1;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "y*nK|p", names, &kernels, &count, &seed, &mixed)) return NULL;
    Py_ssize_t held = count_headers(&basis->shape, kernels.len);
    PyObject *results = held < 0 ? NULL : PyList_New(0);
    if (results && held && count > 0 && !(mixed ? draw_mixed : draw_plain)(basis, kernels.buf, held, count, seed, results))
        Py_CLEAR(results);
    PyBuffer_Release(&kernels);
    return results;
}

static PyObject *span_draw_whole(PyObject *self, PyObject *args, PyObject *keywords) {
    static char *names[] = {"count", "seed", "mixed", NULL};
    Basis *basis = &((Span *)self)->basis;
    Py_ssize_t count;
    unsigned long long seed;
    int mixed = 1;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "nK|p", names, &count, &seed, &mixed)) return NULL;
    PyObject *results = PyList_New(0);
    if (results && !(mixed ? draw_mixed : draw_plain)(basis, NULL, basis->shape.size, count, seed, results))
        Py_CLEAR(results);
    return results;
}

static PyMethodDef methods[] = {
    {"add", span_add, METH_O, NULL},
    {"extend", span_extend, METH_O, NULL},
    {"contains", span_contains, METH_O, NULL},
    {"copy", span_copy, METH_NOARGS, NULL},
    {"draw", (PyCFunction)(void (*)(void))span_draw, METH_VARARGS | METH_KEYWORDS, NULL},
    {"draw_whole", (PyCFunction)(void (*)(void))span_draw_whole, METH_VARARGS | METH_KEYWORDS, NULL},
    {0},
};

static PyGetSetDef attributes[] = {{.name = "rank", .get = span_rank}, {0}};

static PyType_Slot slots[] = {
    {Py_tp_new, span_new}, {Py_tp_dealloc, span_dealloc}, {Py_tp_methods, methods}, {Py_tp_getset, attributes}, {0},
};

PyType_Spec span_spec = {"shiftcast.codec._native.Span", sizeof(Span), 0, Py_TPFLAGS_DEFAULT, slots};
