/* The functions on payloads. codec/payloads.py is their counterpart and documents them. */
#include "binding.h"
#include "multiply.h"

/* Work on fewer bytes takes some 50 microseconds at most, and getting the GIL back can take far longer. Callers
   that bring their own outputs are on worker threads, and always release it. */
#define RELEASE_GIL_BYTES (4 << 20)

typedef struct {
    Py_buffer *each;
    size_t count;
} Views;

/* The arguments, with the views that keep buffers in place while the GIL is released, and the job they make. */
typedef struct {
    const char *path_name;
    int length, size;
    PyObject *rows;
    Py_ssize_t output_size;
    Py_buffer headers, generation;
    Views row_views, output_views;
    const Path *path;
    Job job;
} Call;

#define WRONG_ROW "a row has the wrong length"
#define WRONG_OUTPUT "an output has the wrong length"
#define COMMON_FORMAT "siiOn"
#define COMMON_ARGUMENTS(call) &call.path_name, &call.length, &call.size, &call.rows, &call.output_size

static void views_close(Views *views) {
    for (size_t i = 0; i < views->count; i++) PyBuffer_Release(&views->each[i]);
    PyMem_Free(views->each);
}

static void call_close(Call *call) {
    views_close(&call->row_views);
    views_close(&call->output_views);
    PyBuffer_Release(&call->headers);
    PyBuffer_Release(&call->generation);
    PyMem_Free(call->job.rows);
    PyMem_Free(call->job.outputs);
}

static bool refuse(const char *reason) {
    PyErr_SetString(PyExc_ValueError, reason);
    return false;
}

/* Opens the first `count` buffers of a sequence, which must all have one `size`. */
static bool views_open(Views *views, PyObject *buffers, size_t count, int flags, size_t *size, const char *unequal) {
    if (!(views->each = PyMem_New(Py_buffer, count))) return PyErr_NoMemory();
    while (views->count < count) {
        Py_buffer *view = &views->each[views->count];
        PyObject *buffer = PySequence_GetItem(buffers, views->count);
        bool opened = buffer && !PyObject_GetBuffer(buffer, view, flags);
        Py_XDECREF(buffer);
        if (!opened) return false;
        if (views->count++ && (size_t)view->len != *size) return refuse(unequal);
        *size = view->len;
    }
    return true;
}

static bool find_rows(Job *job, PyObject *rows, Views *views) {
    if (!views_open(views, rows, job->row_count, PyBUF_SIMPLE, &job->row_size, WRONG_ROW)) return false;
    for (size_t i = 0; i < job->row_count; i++) job->rows[i] = views->each[i].buf;
    return true;
}

static bool cut_rows(Job *job, PyObject *generation, Py_buffer *view) {
    if (PyObject_GetBuffer(generation, view, PyBUF_SIMPLE)) return false;
    job->row_size = view->len / job->row_count;
    for (size_t i = 0; i < job->row_count; i++) job->rows[i] = (const uint8_t *)view->buf + i * job->row_size;
    return view->len % job->row_count == 0 || refuse("the generation has the wrong length");
}

/* Fills in the job's rows. */
static bool call_open(Call *call) {
    Job *job = &call->job;
    if (!check_shape(call->length, call->size)) return false;
    if (!(call->path = path_named(call->path_name))) return refuse("this processor has no such path");
    if (call->output_size < 1) return refuse("the output size is out of range");
    bool apart = !PyObject_CheckBuffer(call->rows);
    Py_ssize_t count = apart ? PySequence_Size(call->rows) : call->size;
    if (count < 0) return false;
    job->length = call->length;
    job->header_size = header_size(call->length, call->size);
    job->output_size = call->output_size;
    job->row_count = count;
    if (job->row_count > (size_t)call->size) return refuse("there are more rows than a kernel has components");
    if (!(job->rows = PyMem_New(const uint8_t *, job->row_count))) return PyErr_NoMemory();
    if (!(apart ? find_rows(job, call->rows, &call->row_views) : cut_rows(job, call->rows, &call->generation)))
        return false;
    return !job->row_count ||
           payload_size(job->length, job->row_size) == payload_size(job->length, job->output_size) ||
           refuse(WRONG_ROW);
}

static bool set_matrix(Job *job, const uint8_t *matrix, size_t size) {
    job->matrix = matrix;
    job->output_count = size / job->header_size;
    if (size % job->header_size) return refuse("the matrix is not a whole number of kernels");
    if (job->output_count > PY_SSIZE_T_MAX / job->output_size) return refuse("the output size is out of range");
    return (job->outputs = PyMem_New(uint8_t *, job->output_count)) || PyErr_NoMemory();
}

/* Roughly: a non-zero byte of the matrix is a row to read, and writing an output costs as much as four. */
static double bytes_of_work(const Job *job) {
    size_t rows = 4 * job->output_count;
    for (size_t i = 0; i < job->output_count * job->header_size; i++) rows += job->matrix[i] != 0;
    return (double)rows * job->output_size;
}

static bool call_run(const Call *call) {
    const Job *job = &call->job;
    bool release = call->output_views.count || bytes_of_work(job) >= RELEASE_GIL_BYTES;
    PyThreadState *thread = release ? PyEval_SaveThread() : NULL;
    bool done = multiply(call->path, job);
    if (thread) PyEval_RestoreThread(thread);
    return done || PyErr_NoMemory();
}

static bool call_run_joined(Call *call, uint8_t *out) {
    for (size_t i = 0; i < call->job.output_count; i++) call->job.outputs[i] = out + i * call->job.output_size;
    return call_run(call);
}

static PyObject *apart(Call *call) {
    PyObject *results = PyList_New(call->job.output_count);
    for (size_t i = 0; results && i < call->job.output_count; i++) {
        PyObject *payload = new_bytes(call->job.output_size, &call->job.outputs[i]);
        if (!payload || PyList_SetItem(results, i, payload)) Py_CLEAR(results);
    }
    if (results && !call_run(call)) Py_CLEAR(results);
    return results;
}

static PyObject *joined(Call *call, PyObject *out) {
    Py_ssize_t total = call->job.output_count * call->job.output_size;
    if (out == Py_None) {
        uint8_t *contents;
        PyObject *result = new_bytes(total, &contents);
        if (result && !call_run_joined(call, contents)) Py_CLEAR(result);
        return result;
    }
    Py_buffer view;
    if (PyObject_GetBuffer(out, &view, PyBUF_WRITABLE)) return NULL;
    bool done = view.len == total ? call_run_joined(call, view.buf) : refuse("out has the wrong length");
    PyBuffer_Release(&view);
    return done ? Py_NewRef(out) : NULL;
}

static bool find_outputs(Job *job, PyObject *outs, Views *views) {
    Py_ssize_t count = PySequence_Size(outs);
    if (count < 0) return false;
    if ((size_t)count != job->output_count) return refuse("there must be one output for each kernel");
    size_t asked = payload_size(job->length, job->output_size);
    if (!views_open(views, outs, count, PyBUF_WRITABLE, &job->output_size, WRONG_OUTPUT)) return false;
    for (size_t i = 0; i < job->output_count; i++) job->outputs[i] = views->each[i].buf;
    return payload_size(job->length, job->output_size) == asked || refuse(WRONG_OUTPUT);
}

static PyObject *multiply_into(PyObject *module, PyObject *args) {
    Call call = {0};
    PyObject *outs;
    if (!PyArg_ParseTuple(args, COMMON_FORMAT "y*O", COMMON_ARGUMENTS(call), &call.headers, &outs)) return NULL;
    bool done = call_open(&call) && set_matrix(&call.job, call.headers.buf, call.headers.len) &&
                find_outputs(&call.job, outs, &call.output_views) && call_run(&call);
    call_close(&call);
    return done ? Py_NewRef(Py_None) : NULL;
}

static PyObject *multiply_apart(PyObject *module, PyObject *args) {
    Call call = {0};
    if (!PyArg_ParseTuple(args, COMMON_FORMAT "y*", COMMON_ARGUMENTS(call), &call.headers)) return NULL;
    bool ready = call_open(&call) && set_matrix(&call.job, call.headers.buf, call.headers.len);
    PyObject *results = ready ? apart(&call) : NULL;
    call_close(&call);
    return results;
}

static PyObject *multiply_joined(PyObject *module, PyObject *args) {
    Call call = {0};
    PyObject *out;
    if (!PyArg_ParseTuple(args, COMMON_FORMAT "y*O", COMMON_ARGUMENTS(call), &call.headers, &out)) return NULL;
    bool ready = call_open(&call) && set_matrix(&call.job, call.headers.buf, call.headers.len);
    PyObject *result = ready ? joined(&call, out) : NULL;
    call_close(&call);
    return result;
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
    PyObject *results = kernels && set_matrix(&call->job, matrix, count * shape.header_size) ? apart(call) : NULL;
    if (results && !make_packets(packet_type, kernels, results)) Py_CLEAR(results);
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
    for (const Path *path = usable_paths(); names && path->name; path++) {
        PyObject *name = PyUnicode_FromString(path->name);
        if (!name || PyList_Append(names, name)) Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

PyMethodDef payload_functions[] = {
    {"multiply", multiply_apart, METH_VARARGS, NULL},
    {"multiply_into", multiply_into, METH_VARARGS, NULL},
    {"multiply_joined", multiply_joined, METH_VARARGS, NULL},
    {"recode", recode, METH_VARARGS, NULL},
    {"paths", path_names, METH_NOARGS, NULL},
    {0},
};
