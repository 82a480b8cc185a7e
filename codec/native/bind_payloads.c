/* The functions on payloads. codec/payloads.py is their twin and documents them. */
#include "binding.h"
#include "multiply.h"

/* Below this many bytes of rows times outputs, the work takes less time than handing the GIL over. */
#define RELEASE_GIL_BYTES (4 << 20)

/* A job, and the views that keep its rows alive and in place while the GIL is released. */
typedef struct {
    Job job;
    const Path *path;
    Py_buffer matrix, *views;
    size_t view_count;
} Call;

static void call_close(Call *call) {
    while (call->view_count) PyBuffer_Release(&call->views[--call->view_count]);
    PyBuffer_Release(&call->matrix);
    PyMem_Free(call->views);
    PyMem_Free(call->job.rows);
    PyMem_Free(call->job.outputs);
}

static bool refuse(const char *reason) {
    PyErr_SetString(PyExc_ValueError, reason);
    return false;
}

static bool view_rows(Call *call, PyObject *rows) {
    Job *job = &call->job;
    for (size_t i = 0; i < job->row_count; i++) {
        Py_buffer *view = &call->views[i];
        PyObject *row = PyList_GetItem(rows, i);
        if (!row || PyObject_GetBuffer(row, view, PyBUF_SIMPLE)) return false;
        call->view_count++;
        job->rows[i] = view->buf;
        if (i == 0) job->row_size = view->len;
        if ((size_t)view->len != job->row_size ||
            payload_size(job->length, job->row_size) != payload_size(job->length, job->output_size))
            return refuse("a row has the wrong length");
    }
    return true;
}

/* Fills in everything but the addresses of the outputs. Close the call whatever this returns. */
static bool call_open(Call *call, PyObject *args, PyObject **out) {
    Job *job = &call->job;
    const char *path;
    int size;
    PyObject *rows;
    Py_ssize_t output_size;
    if (!PyArg_ParseTuple(args, out ? "siiO!y*nO" : "siiO!y*n", &path, &job->length, &size, &PyList_Type, &rows,
                          &call->matrix, &output_size, out) ||
        !check_shape(job->length, size))
        return false;
    if (!(call->path = path_named(path))) return refuse("this processor has no such kernel path");
    job->matrix = call->matrix.buf;
    job->header_size = header_size(job->length, size);
    job->row_count = PyList_Size(rows);
    job->output_count = call->matrix.len / job->header_size;
    job->output_size = output_size;
    if (call->matrix.len % job->header_size) return refuse("the matrix is not a whole number of kernels");
    if (job->row_count > (size_t)size) return refuse("there are more rows than a kernel has components");
    if (output_size < 1 || job->output_count > (size_t)(PY_SSIZE_T_MAX / output_size))
        return refuse("the output size is out of range");
    call->views = PyMem_New(Py_buffer, job->row_count);
    job->rows = PyMem_New(const uint8_t *, job->row_count);
    job->outputs = PyMem_New(uint8_t *, job->output_count);
    if (!call->views || !job->rows || !job->outputs) return PyErr_NoMemory();
    return view_rows(call, rows);
}

static bool call_run(const Call *call) {
    const Job *job = &call->job;
    double work = (double)job->row_count * job->output_count * job->output_size;
    PyThreadState *thread = work >= RELEASE_GIL_BYTES ? PyEval_SaveThread() : NULL;
    bool done = multiply(call->path, job);
    if (thread) PyEval_RestoreThread(thread);
    return done || PyErr_NoMemory();
}

static bool call_run_joined(Call *call, uint8_t *out) {
    for (size_t i = 0; i < call->job.output_count; i++) call->job.outputs[i] = out + i * call->job.output_size;
    return call_run(call);
}

static PyObject *multiply_apart(PyObject *module, PyObject *args) {
    Call call = {0};
    PyObject *results = call_open(&call, args, NULL) ? PyList_New(call.job.output_count) : NULL;
    for (size_t i = 0; results && i < call.job.output_count; i++) {
        PyObject *payload = new_bytes(call.job.output_size, &call.job.outputs[i]);
        if (!payload || PyList_SetItem(results, i, payload)) Py_CLEAR(results);
    }
    if (results && !call_run(&call)) Py_CLEAR(results);
    call_close(&call);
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

static PyObject *multiply_joined(PyObject *module, PyObject *args) {
    Call call = {0};
    PyObject *out, *result = call_open(&call, args, &out) ? joined(&call, out) : NULL;
    call_close(&call);
    return result;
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
    {"paths", path_names, METH_NOARGS, NULL},
    {0},
};
