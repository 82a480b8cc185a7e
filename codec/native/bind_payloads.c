/* The functions on payloads. codec/payloads.py is their twin and documents them. */
#include "binding.h"
#include "multiply.h"

/* Work on fewer bytes takes some 50 microseconds at most, and getting the GIL back can take far longer. */
#define RELEASE_GIL_BYTES (4 << 20)

/* The arguments, with the views that keep buffers in place while the GIL is released, and the job they make. */
typedef struct {
    const char *path_name;
    int length, size;
    PyObject *rows;
    Py_ssize_t output_size;
    Py_buffer headers, generation;
    const Path *path;
    Job job;
} Call;

#define COMMON_FORMAT "siiOn"
#define COMMON_ARGUMENTS(call) &call.path_name, &call.length, &call.size, &call.rows, &call.output_size

static void call_close(Call *call) {
    PyBuffer_Release(&call->headers);
    PyBuffer_Release(&call->generation);
    PyMem_Free(call->job.rows);
    PyMem_Free(call->job.outputs);
}

static bool refuse(const char *reason) {
    PyErr_SetString(PyExc_ValueError, reason);
    return false;
}

/* A tuple of bytes cannot change and the caller holds it, so it needs no views. */
static bool find_rows(Job *job, PyObject *rows) {
    for (size_t i = 0; i < job->row_count; i++) {
        char *bytes;
        Py_ssize_t size;
        if (PyBytes_AsStringAndSize(PyTuple_GetItem(rows, i), &bytes, &size)) return false;
        if (i > 0 && (size_t)size != job->row_size) return refuse("a row has the wrong length");
        job->rows[i] = (const uint8_t *)bytes;
        job->row_size = size;
    }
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
    if (!(call->path = path_named(call->path_name))) return refuse("this processor has no such kernel path");
    if (call->output_size < 1) return refuse("the output size is out of range");
    bool apart = PyTuple_Check(call->rows);
    job->length = call->length;
    job->header_size = header_size(call->length, call->size);
    job->output_size = call->output_size;
    job->row_count = apart ? PyTuple_Size(call->rows) : call->size;
    if (job->row_count > (size_t)call->size) return refuse("there are more rows than a kernel has components");
    if (!(job->rows = PyMem_New(const uint8_t *, job->row_count))) return PyErr_NoMemory();
    if (!(apart ? find_rows(job, call->rows) : cut_rows(job, call->rows, &call->generation))) return false;
    return !job->row_count ||
           payload_size(job->length, job->row_size) == payload_size(job->length, job->output_size) ||
           refuse("a row has the wrong length");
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
    PyThreadState *thread = bytes_of_work(job) >= RELEASE_GIL_BYTES ? PyEval_SaveThread() : NULL;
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
    {"multiply_joined", multiply_joined, METH_VARARGS, NULL},
    {"recode", recode, METH_VARARGS, NULL},
    {"paths", path_names, METH_NOARGS, NULL},
    {0},
};
