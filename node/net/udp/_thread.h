/* A Python object with a thread that calls its `step` whenever that is due, and never needs the interpreter's lock.
 * thread.py is the same in Python. Each of the two extensions here defines one type on top of this. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <errno.h>
#include <math.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

typedef struct {
    PyObject_HEAD
    pthread_mutex_t lock; /* also for whatever `step` uses */
    pthread_cond_t bell;
    pthread_t id;
    bool started, closed;
} Thread;

/* The extension defines these. `step` runs under the lock, and returns when it is next due, or INFINITY.
 * `release` frees memory once the thread has ended, since the object itself may wait long for the collector. */
static double step(void *self);
static void release(void *self);

static double seconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}

static void *thread_run(void *argument) {
    Thread *self = argument;
    pthread_mutex_lock(&self->lock);
    while (!self->closed) {
        double due = step(self);
        if (isinf(due)) {
            pthread_cond_wait(&self->bell, &self->lock);
        } else {
            struct timespec until = {(time_t)due, (long)((due - (time_t)due) * 1e9)};
            pthread_cond_timedwait(&self->bell, &self->lock, &until);
        }
    }
    pthread_mutex_unlock(&self->lock);
    return NULL;
}

/* Call it under the lock. The first call starts the thread. Returns errno, or 0. */
static int thread_wake(Thread *self) {
    if (self->started || self->closed) return pthread_cond_signal(&self->bell);
    sigset_t all, before; /* signals are left to the interpreter's threads */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&self->id, NULL, thread_run, self);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    self->started = !error;
    return error;
}

static void thread_end(Thread *self) {
    pthread_mutex_lock(&self->lock);
    self->closed = true;
    pthread_cond_signal(&self->bell);
    pthread_mutex_unlock(&self->lock);
    if (self->started) pthread_join(self->id, NULL);
    self->started = false;
    release(self);
}

static PyObject *thread_close(Thread *self, PyObject *Py_UNUSED(nothing)) {
    thread_end(self);
    Py_RETURN_NONE;
}

static void *thread_new(PyTypeObject *type) {
    Thread *self = (Thread *)PyType_GenericAlloc(type, 0);
    if (!self) return NULL;
    pthread_condattr_t clock;
    pthread_condattr_init(&clock);
    pthread_condattr_setclock(&clock, CLOCK_MONOTONIC);
    pthread_cond_init(&self->bell, &clock);
    pthread_condattr_destroy(&clock);
    pthread_mutex_init(&self->lock, NULL);
    return self;
}

static void thread_dealloc(Thread *self) {
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    thread_end(self);
    pthread_cond_destroy(&self->bell);
    pthread_mutex_destroy(&self->lock);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *module_with_type(PyModuleDef *definition, PyType_Spec *spec) {
    PyObject *module = PyModule_Create(definition);
    if (!module) return NULL;
    PyObject *type = PyType_FromSpec(spec);
    if (!type || PyModule_AddType(module, (PyTypeObject *)type)) Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
