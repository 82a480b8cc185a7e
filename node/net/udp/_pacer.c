/* Puts bursts of datagrams on a Linux socket, each at its time. Its interface is in _pacer.pyi.
 *
 * The thread here never needs the interpreter's lock, so a busy loop cannot make it late. */
#include "_thread.h"
#include <netinet/in.h>

enum { SEGMENT_OPTION = 103 /* UDP_SEGMENT */, MAX_SEGMENTS = 64, MAX_SOURCE_BYTES = 64 };

typedef struct Burst {
    struct Burst *next;
    double at;
    size_t size, sent, total; /* in bytes: of each datagram, gone so far, and of all */
    size_t address_bytes, source_bytes;
    struct sockaddr_in6 address;
    char source[MAX_SOURCE_BYTES];
    char datagrams[];
} Burst;

typedef struct {
    Thread thread;
    int socket;
    Py_ssize_t offload_bytes; /* the most in one call; 0 without offload */
    double early, retry, stale;
    double wake_at; /* this and `waiting` are under the thread's lock */
    Burst *waiting; /* by time, and then in order of arrival */
} Pacer;

/* Sends the burst's next `bytes` in one call. Returns errno, or 0. */
static int attempt(const Pacer *self, Burst *burst, size_t bytes) {
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(uint16_t)) + MAX_SOURCE_BYTES] = {0};
    size_t used = 0;
    if (bytes > burst->size) {
        uint16_t size = (uint16_t)burst->size;
        struct cmsghdr header = {.cmsg_len = CMSG_LEN(sizeof size), .cmsg_level = IPPROTO_UDP, .cmsg_type = SEGMENT_OPTION};
        memcpy(control, &header, sizeof header);
        memcpy(control + CMSG_LEN(0), &size, sizeof size);
        used = CMSG_SPACE(sizeof size);
    }
    memcpy(control + used, burst->source, burst->source_bytes);
    struct iovec data = {burst->datagrams + burst->sent, bytes};
    struct msghdr message = {.msg_name = &burst->address, .msg_namelen = burst->address_bytes,
                             .msg_iov = &data, .msg_iovlen = 1,
                             .msg_control = control, .msg_controllen = used + burst->source_bytes};
    return sendmsg(self->socket, &message, MSG_DONTWAIT) < 0 ? errno : 0;
}

/* False if the send buffer is full. A datagram that fails in any other way is a lost one. */
static bool put(Pacer *self, Burst *burst) {
    size_t alone_until = 0; /* datagrams that failed together are tried alone */
    while (burst->sent < burst->total) {
        bool alone = burst->sent < alone_until;
        size_t count = alone ? 1 : Py_MAX(1, Py_MIN(self->offload_bytes / burst->size, MAX_SEGMENTS));
        size_t bytes = Py_MIN(count * burst->size, burst->total - burst->sent);
        int error = attempt(self, burst, bytes);
        if (error == EAGAIN) return false;
        bool refused = error == EIO || error == EINVAL || error == ENOPROTOOPT || error == EOPNOTSUPP || error == EMSGSIZE;
        if (refused && bytes > burst->size) {
            alone_until = burst->sent + bytes;
            continue;
        }
        if (alone && !error) self->offload_bytes = 0;
        burst->sent += bytes;
    }
    return true;
}

/* Returns when the next burst is due. */
static double send_due(Pacer *self) {
    for (Burst *burst; (burst = self->waiting); self->waiting = burst->next, free(burst)) {
        double now = seconds(CLOCK_MONOTONIC);
        if (burst->at > now + self->early) return burst->at;
        if (!put(self, burst) && now < burst->at + self->stale) return now + self->retry;
    }
    return INFINITY;
}

static double step(void *object) {
    Pacer *self = object;
    return self->wake_at = send_due(self);
}

static void release(void *object) {
    Pacer *self = object;
    for (Burst *burst; (burst = self->waiting); free(burst)) self->waiting = burst->next;
}

static PyObject *pacer_add(Pacer *self, PyObject *arguments) {
    double at;
    PyObject *list, *to, *from;
    if (!PyArg_ParseTuple(arguments, "dO!SS", &at, &PyList_Type, &list, &to, &from)) return NULL;
    const char *address = PyBytes_AsString(to), *source = PyBytes_AsString(from);
    Py_ssize_t address_bytes = PyBytes_Size(to), source_bytes = PyBytes_Size(from);
    Py_ssize_t count = PyList_Size(list);
    if (!count || self->thread.closed) Py_RETURN_NONE;
    Py_ssize_t size = PyBytes_Size(PyList_GetItem(list, 0));
    for (Py_ssize_t index = 1; size > 0 && index < count; index++)
        if (PyBytes_Size(PyList_GetItem(list, index)) != size) size = 0;
    if (PyErr_Occurred()) return NULL;
    if (size < 1 || size > UINT16_MAX) return PyErr_Format(PyExc_ValueError, "datagrams must be of one size, 1 to 65535");
    if (!isfinite(at) || (size_t)address_bytes > sizeof(struct sockaddr_in6) || source_bytes > MAX_SOURCE_BYTES)
        return PyErr_Format(PyExc_ValueError, "a bad time, address or source");

    Burst *burst = (size_t)count < SIZE_MAX / 2 / size ? malloc(sizeof *burst + count * size) : NULL;
    if (!burst) return PyErr_NoMemory();
    *burst = (Burst){.at = at, .size = size, .total = count * size, .address_bytes = address_bytes, .source_bytes = source_bytes};
    memcpy(&burst->address, address, address_bytes);
    memcpy(burst->source, source, source_bytes);
    for (Py_ssize_t index = 0; index < count; index++)
        memcpy(burst->datagrams + index * size, PyBytes_AsString(PyList_GetItem(list, index)), size);

    pthread_mutex_lock(&self->thread.lock);
    Burst **place = &self->waiting;
    while (*place && (*place)->at <= at) place = &(*place)->next;
    burst->next = *place;
    *place = burst;
    pthread_mutex_unlock(&self->thread.lock);
    Py_RETURN_NONE;
}

static PyObject *pacer_flush(Pacer *self, PyObject *Py_UNUSED(nothing)) {
    int error = 0;
    pthread_mutex_lock(&self->thread.lock);
    double due = send_due(self);
    if (due < self->wake_at && !(error = thread_wake(&self->thread))) self->wake_at = due;
    pthread_mutex_unlock(&self->thread.lock);
    if (error) return errno = error, PyErr_SetFromErrno(PyExc_OSError);
    Py_RETURN_NONE;
}

static PyObject *pacer_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(keywords)) {
    Pacer *self = thread_new(type);
    if (!self) return NULL;
    self->wake_at = INFINITY;
    if (!PyArg_ParseTuple(arguments, "inddd", &self->socket, &self->offload_bytes, &self->early, &self->retry, &self->stale))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static PyMethodDef methods[] = {
    {"add", (PyCFunction)pacer_add, METH_VARARGS, NULL},
    {"flush", (PyCFunction)pacer_flush, METH_NOARGS, NULL},
    {"close", (PyCFunction)thread_close, METH_NOARGS, NULL},
    {0},
};
static PyType_Slot slots[] = {{Py_tp_new, pacer_new}, {Py_tp_dealloc, thread_dealloc}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"shiftcast.node.net.udp._pacer.Pacer", sizeof(Pacer), 0, Py_TPFLAGS_DEFAULT, slots};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "shiftcast.node.net.udp._pacer", .m_size = -1};

PyMODINIT_FUNC PyInit__pacer(void) { return module_with_type(&definition, &spec); }
