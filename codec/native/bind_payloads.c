/* The functions on payloads. codec/payloads.py is their counterpart and documents them. */
#include "binding.h"
#include "multiply.h"

/* Work on fewer bytes takes some 50 microseconds at most, and getting the GIL back can take far longer. Callers
   that bring their own outputs are on worker threads, and always release it. */
#define RELEASE_GIL_BYTES (4 << 20)

/* Buffers of one size, with the views that keep them in place while the GIL is released. */
typedef struct {
    uint8_t **starts;
    size_t count, size;
    Py_buffer *views;
    size_t view_count;
} Buffers;

/* The arguments, and the buffers that they name. */
typedef struct {
    const char *path_name;
    int length, size;
    PyObject *given_rows;
    Py_ssize_t output_size;
    Py_buffer headers;
    const Path *path;
    Buffers rows, outputs;
} Call;

#define WRONG_ROW "a row has the wrong length"
#define WRONG_OUTPUT "an output has the wrong length"
#define COMMON_FORMAT "siiOn"
#define COMMON_ARGUMENTS(call) &call.path_name, &call.length, &call.size, &call.given_rows, &call.output_size

static bool refuse(const char *reason) {
    PyErr_SetString(PyExc_ValueError, reason);
    return false;
}

/* `given` is a sequence of buffers, or one buffer that is cut into `parts`. They must round up to the call's payload
   size. */
static bool buffers_open(Buffers *buffers, const Call *call, PyObject *given, size_t parts, int flags,
                         const char *wrong_size) {
    bool whole = parts && PyObject_CheckBuffer(given);
    Py_ssize_t count = whole ? (Py_ssize_t)parts : PySequence_Size(given);
    if (count <= 0) return count == 0;
    buffers->count = count;
    buffers->starts = PyMem_New(uint8_t *, count);
    buffers->views = PyMem_New(Py_buffer, whole ? 1 : count);
    if (!buffers->starts || !buffers->views) return PyErr_NoMemory();
    size_t each = whole ? parts : 1; /* buffers in a view */
    for (size_t i = 0; i < buffers->count;) {
        Py_buffer *view = &buffers->views[buffers->view_count];
        PyObject *item = whole ? Py_NewRef(given) : PySequence_GetItem(given, i);
        bool opened = item && !PyObject_GetBuffer(item, view, flags);
        Py_XDECREF(item);
        if (!opened) return false;
        if (!buffers->view_count++) buffers->size = view->len / each;
        if ((size_t)view->len != each * buffers->size) return refuse(wrong_size);
        for (size_t k = 0; k < each; k++) buffers->starts[i++] = (uint8_t *)view->buf + k * buffers->size;
    }
    return payload_size(call->length, buffers->size) == payload_size(call->length, call->output_size) ||
           refuse(wrong_size);
}

/* A list of new bytes objects, which are the buffers. */
static PyObject *buffers_make(Buffers *buffers, size_t count, size_t size) {
    *buffers = (Buffers){PyMem_New(uint8_t *, count), count, size};
    PyObject *list = buffers->starts ? PyList_New(count) : PyErr_NoMemory();
    for (size_t i = 0; list && i < count; i++) {
        PyObject *payload = new_bytes(size, &buffers->starts[i]);
        if (!payload || PyList_SetItem(list, i, payload)) Py_CLEAR(list);
    }
    return list;
}

static void buffers_close(Buffers *buffers) {
    for (size_t i = 0; i < buffers->view_count; i++) PyBuffer_Release(&buffers->views[i]);
    PyMem_Free(buffers->views);
    PyMem_Free(buffers->starts);
}

static bool call_open(Call *call) {
    if (!check_shape(call->length, call->size)) return false;
    if (!(call->path = path_named(call->path_name))) return refuse("this processor has no such path");
    if (call->output_size < 1) return refuse("the output size is out of range");
    if (!buffers_open(&call->rows, call, call->given_rows, call->size, PyBUF_SIMPLE, WRONG_ROW)) return false;
    return call->rows.count <= (size_t)call->size || refuse("there are more rows than a kernel has components");
}

static void call_close(Call *call) {
    buffers_close(&call->rows);
    buffers_close(&call->outputs);
    PyBuffer_Release(&call->headers);
}

/* Roughly: a non-zero byte of the matrix is a row to read, and writing an output costs as much as four. */
static double bytes_of_work(const Job *job) {
    size_t rows = 4 * job->output_count;
    for (size_t i = 0; i < job->output_count * job->header_size; i++) rows += job->matrix[i] != 0;
    return (double)rows * job->output_size;
}

/* `matrix` has a kernel for each of the call's outputs. */
static bool call_run(const Call *call, const uint8_t *matrix) {
    const Buffers *rows = &call->rows, *outputs = &call->outputs;
    Job job = {call->length, matrix, header_size(call->length, call->size), (const uint8_t **)rows->starts,
               rows->count, rows->size, outputs->starts, outputs->count, outputs->size};
    bool release = outputs->view_count || bytes_of_work(&job) >= RELEASE_GIL_BYTES;
    PyThreadState *thread = release ? PyEval_SaveThread() : NULL;
    bool done = multiply(call->path, &job);
    if (thread) PyEval_RestoreThread(thread);
    return done || PyErr_NoMemory();
}

static PyObject *multiplied(Call *call, PyObject *outs) {
    size_t step = header_size(call->length, call->size), count = call->headers.len / step;
    PyObject *results = NULL;
    if (call->headers.len % step) refuse("the matrix is not a whole number of kernels");
    else if (outs == Py_None) results = buffers_make(&call->outputs, count, call->output_size);
    else if (!buffers_open(&call->outputs, call, outs, count, PyBUF_WRITABLE, WRONG_OUTPUT)) return NULL;
    else if (call->outputs.count != count) refuse("there must be one output for each kernel");
    else results = PyList_New(0);
    if (results && !call_run(call, call->headers.buf)) Py_CLEAR(results);
    return results;
}

static PyObject *multiply_rows(PyObject *module, PyObject *args) {
    Call call = {0};
    PyObject *outs;
    if (!PyArg_ParseTuple(args, COMMON_FORMAT "y*O", COMMON_ARGUMENTS(call), &call.headers, &outs)) return NULL;
    PyObject *results = call_open(&call) ? multiplied(&call, outs) : NULL;
    call_close(&call);
    return results;
}

/* Replaces each payload in the list by a Packet, setting its fields as a frozen dataclass's __init__ does. */
static bool make_packets(PyTypeObject *type, PyObject *kernels, PyObject *payloads) {
    static PyObject *kernel_name, *payload_name;
    if (!kernel_name && !(kernel_name = PyUnicode_InternFromString("kernel"))) return false;
    if (!payload_name && !(payload_name = PyUnicode_InternFromString("payload"))) return false;
    for (Py_ssize_t i = 0; i < PyList_Size(payloads); i++) {
        PyObject *packet = PyType_GenericAlloc(type, 0);
        if (!packet || PyObject_GenericSetAttr(packet, kernel_name, PyList_GetItem(kernels, i)) ||
            PyObject_GenericSetAttr(packet, payload_name, PyList_GetItem(payloads, i))) {
            Py_XDECREF(packet);
            return false;
        }
        PyList_SetItem(payloads, i, packet);
    }
    return true;
}

static PyObject *recoded(Call *call, PyObject *recipes, PyTypeObject *packet_type) {
    Shape shape = shape_of(call->length, call->size);
    Py_ssize_t count = PySequence_Size(recipes);
    if (count < 0) return NULL;
    uint8_t *matrix = PyMem_Calloc(count, shape.header_size);
    if (!matrix) return PyErr_NoMemory();
    PyObject *kernels = follow_all(&shape, &call->headers, recipes, count, matrix);
    PyObject *results = kernels ? buffers_make(&call->outputs, count, call->output_size) : NULL;
    if (results && !(call_run(call, matrix) && make_packets(packet_type, kernels, results))) Py_CLEAR(results);
    Py_XDECREF(kernels);
    PyMem_Free(matrix);
    return results;
}

/* One call from recipes to packets: each pass over the rows evicts the interpreter from the caches, which makes
   every further step in Python dear. */
static PyObject *recode(PyObject *module, PyObject *args) {
    Call call = {0};
    PyObject *recipes;
    PyTypeObject *packet_type;
    if (!PyArg_ParseTuple(args, COMMON_FORMAT "z*OO!", COMMON_ARGUMENTS(call), &call.headers, &recipes,
                          &PyType_Type, &packet_type))
        return NULL;
    PyObject *results = call_open(&call) ? recoded(&call, recipes, packet_type) : NULL;
    call_close(&call);
    return results;
}

static PyObject *path_names(PyObject *module, PyObject *unused) {
    PyObject *names = PyList_New(0);
    for (const Path *path = usable_paths; names && path->name; path++) {
        PyObject *name = PyUnicode_FromString(path->name);
        if (!name || PyList_Append(names, name)) Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

PyMethodDef payload_functions[] = {
    {"multiply", multiply_rows, METH_VARARGS, NULL},
    {"recode", recode, METH_VARARGS, NULL},
    {"paths", path_names, METH_NOARGS, NULL},
    {0},
};
