/* Empties a Linux socket before its buffer overflows. Its interface is in _drain.pyi.
 *
 * At 300 Mbit/s a stock buffer fills sooner than a thread can count on getting the interpreter's lock. */
#include "_thread.h"
#include <sys/mman.h>

enum { READS = 64 }; /* in one call */
static const double MIN_POLL_SECONDS = 0.0005, MAX_POLL_SECONDS = 0.04, POLL_DOUBLING_SECONDS = 1.0;

typedef struct {
    char origin[32];
    double at; /* on the monotonic clock */
} Arrival;

typedef struct {
    Thread thread;
    int socket, slot_bytes, slots;
    double fill;
    bool dense; /* this and everything below is under the thread's lock */
    double interval, read_at;
    int held;
    /* One mapping holds all three, so pages that are never reached cost nothing. With calloc they would, once it
     * serves such sizes from the heap. */
    Arrival *arrivals;
    unsigned *lengths;
    char *datagrams; /* a slot for each */
    size_t mapped_bytes;
} Drain;

static double arrival(struct msghdr *message, double wall, double now) {
    struct cmsghdr *header = CMSG_FIRSTHDR(message);
    if (!header || header->cmsg_level != SOL_SOCKET || header->cmsg_type != SCM_TIMESTAMP) return now;
    struct timeval stamp;
    memcpy(&stamp, CMSG_DATA(header), sizeof stamp);
    double age = wall - stamp.tv_sec - stamp.tv_usec * 1e-6;
    return 0 <= age && age < 1 ? now - age : now; /* the wall clock can be set */
}

/* True if there may be more. */
static bool read_some(Drain *self) {
    struct mmsghdr messages[READS];
    struct iovec vectors[READS];
    _Alignas(struct cmsghdr) char controls[READS][CMSG_SPACE(sizeof(struct timeval))];
    int most = Py_MIN(READS, self->slots - self->held);
    for (int index = 0; index < most; index++) {
        size_t slot = self->held + index;
        self->arrivals[slot] = (Arrival){0};
        vectors[index] = (struct iovec){self->datagrams + slot * self->slot_bytes, self->slot_bytes};
        messages[index].msg_hdr = (struct msghdr){
            .msg_name = self->arrivals[slot].origin, .msg_namelen = sizeof self->arrivals[slot].origin,
            .msg_iov = &vectors[index], .msg_iovlen = 1,
            .msg_control = controls[index], .msg_controllen = sizeof controls[index]};
    }
    int count = most ? recvmmsg(self->socket, messages, most, MSG_DONTWAIT, NULL) : 0;
    double wall = seconds(CLOCK_REALTIME), now = seconds(CLOCK_MONOTONIC);
    for (int index = 0; index < count; index++, self->held++) {
        self->lengths[self->held] = messages[index].msg_len;
        self->arrivals[self->held].at = arrival(&messages[index].msg_hdr, wall, now);
    }
    return count == READS;
}

/* The poll interval shrinks at once to what the arrivals require, and grows back slowly. True if it shrank. */
static bool read_all(Drain *self) {
    int before = self->held;
    while (read_some(self)) {}
    double now = seconds(CLOCK_MONOTONIC), lasted = now - self->read_at, count = self->held - before;
    self->read_at = now;
    self->interval = Py_MIN(self->interval * (1 + Py_MIN(lasted / POLL_DOUBLING_SECONDS, 1)), MAX_POLL_SECONDS);
    if (count <= self->fill) return false;
    self->interval = Py_MAX(Py_MIN(self->interval, lasted) * self->fill / count, MIN_POLL_SECONDS);
    return true;
}

static double step(void *object) {
    Drain *self = object;
    if (!self->dense) return INFINITY;
    if (self->read_at + self->interval <= seconds(CLOCK_MONOTONIC)) read_all(self);
    return self->read_at + self->interval;
}

static void release(void *object) {
    Drain *self = object;
    if (self->mapped_bytes) munmap(self->arrivals, self->mapped_bytes);
    self->mapped_bytes = self->held = 0;
}

static PyObject *drain_take(Drain *self, PyObject *Py_UNUSED(nothing)) {
    PyObject *list = PyList_New(0); /* before locking, since it may run the collector */
    if (!list) return NULL;
    pthread_mutex_lock(&self->thread.lock);
    if (!self->thread.closed && read_all(self)) pthread_cond_signal(&self->thread.bell);
    PyObject *arrivals = PyBytes_FromStringAndSize((char *)self->arrivals, self->held * sizeof(Arrival));
    for (size_t slot = 0; arrivals && slot < (size_t)self->held; slot++) {
        PyObject *datagram = PyBytes_FromStringAndSize(self->datagrams + slot * self->slot_bytes, self->lengths[slot]);
        if (!datagram || PyList_Append(list, datagram)) Py_CLEAR(arrivals);
        Py_XDECREF(datagram);
    }
    self->held = 0;
    pthread_mutex_unlock(&self->thread.lock);
    PyObject *result = arrivals ? PyTuple_Pack(2, list, arrivals) : NULL;
    Py_DECREF(list);
    Py_XDECREF(arrivals);
    return result;
}

static PyObject *drain_start(Drain *self, PyObject *Py_UNUSED(nothing)) {
    pthread_mutex_lock(&self->thread.lock);
    int error = self->dense ? 0 : thread_wake(&self->thread);
    self->dense = !error;
    pthread_mutex_unlock(&self->thread.lock);
    if (error) return errno = error, PyErr_SetFromErrno(PyExc_OSError);
    Py_RETURN_NONE;
}

static PyObject *drain_stop(Drain *self, PyObject *Py_UNUSED(nothing)) {
    pthread_mutex_lock(&self->thread.lock);
    self->dense = false;
    bool empty = !self->held;
    pthread_mutex_unlock(&self->thread.lock);
    return PyBool_FromLong(empty);
}

static PyObject *drain_new(PyTypeObject *type, PyObject *arguments, PyObject *Py_UNUSED(keywords)) {
    Drain *self = thread_new(type);
    if (!self) return NULL;
    if (PyArg_ParseTuple(arguments, "iiid", &self->socket, &self->slot_bytes, &self->slots, &self->fill)) {
        self->interval = MAX_POLL_SECONDS;
        setsockopt(self->socket, SOL_SOCKET, SO_TIMESTAMP, &(int){1}, sizeof(int)); /* or else reading tells the time */
        size_t size = self->slots * (sizeof *self->arrivals + sizeof *self->lengths + self->slot_bytes);
        void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        if (memory != MAP_FAILED) {
            self->mapped_bytes = size;
            self->arrivals = memory;
            self->lengths = (unsigned *)(self->arrivals + self->slots);
            self->datagrams = (char *)(self->lengths + self->slots);
            return (PyObject *)self;
        }
        PyErr_NoMemory();
    }
    Py_DECREF(self);
    return NULL;
}

static PyMethodDef methods[] = {
    {"take", (PyCFunction)drain_take, METH_NOARGS, NULL},
    {"start", (PyCFunction)drain_start, METH_NOARGS, NULL},
    {"stop", (PyCFunction)drain_stop, METH_NOARGS, NULL},
    {"close", (PyCFunction)thread_close, METH_NOARGS, NULL},
    {0},
};
static PyType_Slot slots[] = {{Py_tp_new, drain_new}, {Py_tp_dealloc, thread_dealloc}, {Py_tp_methods, methods}, {0}};
static PyType_Spec spec = {"shiftcast.node.net.udp._drain.Drain", sizeof(Drain), 0, Py_TPFLAGS_DEFAULT, slots};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "shiftcast.node.net.udp._drain", .m_size = -1};

PyMODINIT_FUNC PyInit__drain(void) { return module_with_type(&definition, &spec); }
