/* shiftcast.codec._native. `Backend` in codec/backend.py gives its interface. */
#include "binding.h"
#include "paths.h"

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "shiftcast.codec._native", .m_size = -1};

PyMODINIT_FUNC PyInit__native(void) {
    plan_init();
    paths_init();
    PyObject *module = PyModule_Create(&definition);
    if (!module) return NULL;
    PyObject *span = PyType_FromSpec(&span_spec);
    if (!span || PyModule_AddObjectRef(module, "Span", span) || PyModule_AddFunctions(module, header_functions) ||
        PyModule_AddFunctions(module, payload_functions))
        Py_CLEAR(module);
    Py_XDECREF(span);
    return module;
}
