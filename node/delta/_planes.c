/* shiftcast.node.delta._planes: `split` and `join` of planes.py, without the GIL. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>

/* The width is a constant at each call, so that the compiler can vectorise these. Each takes words 1 to count - 1. */
static inline void split_words(const uint8_t *restrict in, uint8_t *restrict out, size_t count, size_t width) {
    for (size_t word = 1; word < count; word++)
        for (size_t plane = 0; plane < width; plane++)
            out[plane * count + word] = in[word * width + plane] << 1 | in[word * width + plane - 1] >> 7;
}

static inline void join_words(const uint8_t *restrict in, uint8_t *restrict out, size_t count, size_t width) {
    for (size_t word = 1; word < count; word++)
        for (size_t plane = 0; plane < width; plane++) {
            uint8_t above = plane + 1 < width ? in[(plane + 1) * count + word - 1] : in[word];
            out[(word - 1) * width + plane] = in[plane * count + word - 1] >> 1 | above << 7;
        }
}

static void split(const uint8_t *in, uint8_t *out, size_t count, size_t width) {
    width == 2 ? split_words(in, out, count, 2) : split_words(in, out, count, 4);
    for (size_t plane = 0; plane < width; plane++)
        out[plane * count] = in[plane] << 1 | in[(plane ? plane : count * width) - 1] >> 7;
}

static void join(const uint8_t *in, uint8_t *out, size_t count, size_t width) {
    width == 2 ? join_words(in, out, count, 2) : join_words(in, out, count, 4);
    for (size_t plane = 0; plane < width; plane++) {
        uint8_t above = plane + 1 < width ? in[(plane + 2) * count - 1] : in[0];
        out[(count - 1) * width + plane] = in[(plane + 1) * count - 1] >> 1 | above << 7;
    }
}

static PyObject *run(PyObject *arguments, void (*work)(const uint8_t *, uint8_t *, size_t, size_t)) {
    Py_buffer in, out;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(arguments, "y*w*n", &in, &out, &width)) return NULL;
    int fits = (width == 2 || width == 4) && in.len == out.len && in.len > 0 && in.len % width == 0;
    if (fits) {
        Py_BEGIN_ALLOW_THREADS
        work(in.buf, out.buf, in.len / width, width);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&in);
    PyBuffer_Release(&out);
    if (!fits) return PyErr_Format(PyExc_ValueError, "expected two buffers of as many words, of 2 or 4 bytes");
    Py_RETURN_NONE;
}

static PyObject *call_split(PyObject *module, PyObject *arguments) { return run(arguments, split); }
static PyObject *call_join(PyObject *module, PyObject *arguments) { return run(arguments, join); }

static PyMethodDef functions[] = {{"split", call_split, METH_VARARGS}, {"join", call_join, METH_VARARGS}, {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_planes", .m_methods = functions};

PyMODINIT_FUNC PyInit__planes(void) { return PyModule_Create(&definition); }
