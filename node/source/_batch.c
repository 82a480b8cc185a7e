// The system calls for many small files, made with one release of the GIL. _batch.pyi says what each function gives.
// A file that is at all unusual, or that fails, is only marked: Python then looks at it again, and explains.
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#ifdef __APPLE__
#define st_mtim st_mtimespec
#define st_ctim st_ctimespec
#endif

#define SLICE_NS 100000000  // a call then returns with what it has, so that a slow disk shows signs of life
#define UNSURE INT64_MAX

enum { KIND_FILE = 0, KIND_FOLDER = 1, KIND_OTHER = 3 };

typedef struct {  // as in listing.py
    int64_t kind, mode, size, mtime_ns, ctime_ns;
    uint64_t inode, device, links, blocks;
} Row;

typedef struct {
    const char *path;
    long long offset, size, mtime_ns;
    Py_ssize_t start, stop;
} Part;

static int64_t nanoseconds(struct timespec time) {
    if (time.tv_sec >= INT64_MAX / 1000000000 || time.tv_sec <= INT64_MIN / 1000000000) return UNSURE;
    return (int64_t)time.tv_sec * 1000000000 + time.tv_nsec;
}

static int64_t now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return nanoseconds(time);
}

static _Thread_local int64_t gil_wait_ns;

static void take_gil(PyThreadState *thread) {
    int64_t began = now_ns();
    PyEval_RestoreThread(thread);
    gil_wait_ns += now_ns() - began;
}

static PyObject *gil_seconds(PyObject *module, PyObject *unused) { return PyFloat_FromDouble(gil_wait_ns / 1e9); }

static Row row_of(int folder, const char *name, uid_t user) {
    Row other = {.kind = KIND_OTHER};
    struct stat status;
    if (fstatat(folder, name, &status, AT_SYMLINK_NOFOLLOW)) return other;
    int is_file = S_ISREG(status.st_mode);
    if (!is_file && !S_ISDIR(status.st_mode)) return other;
    mode_t readable = status.st_uid == user ? S_IRUSR : S_IROTH;
    if (is_file && !(status.st_mode & readable) && faccessat(folder, name, R_OK, 0)) return other;
    Row row = {
        is_file ? KIND_FILE : KIND_FOLDER, status.st_mode & 0777, is_file ? status.st_size : 0,
        nanoseconds(status.st_mtim), nanoseconds(status.st_ctim),
        status.st_ino, status.st_dev, status.st_nlink, status.st_blocks,
    };
    return row.mtime_ns == UNSURE || row.ctime_ns == UNSURE ? other : row;
}

static Py_ssize_t fill_rows(int folder, char **names, Py_ssize_t count, Row *rows) {
    uid_t user = getuid();
    Py_ssize_t done = 0;
    for (int64_t until = now_ns() + SLICE_NS; done < count && (!done || now_ns() < until); done++)
        rows[done] = row_of(folder, names[done], user);
    return done;
}

static int by_name(const void *one, const void *other) { return strcmp(*(char **)one, *(char **)other); }

typedef struct {
    char **names;
    Py_ssize_t count, room;
} Names;

// Returns an errno or 0.
static int read_names(DIR *folder, Names *found) {
    struct dirent *entry;
    while (errno = 0, entry = readdir(folder)) {
        if (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, "..")) continue;
        if (found->count == found->room) {
            char **larger = realloc(found->names, (found->room = 2 * found->room + 64) * sizeof *larger);
            if (!larger) return ENOMEM;
            found->names = larger;
        }
        if (!(found->names[found->count] = strdup(entry->d_name))) return ENOMEM;
        found->count++;
    }
    if (errno) return errno;
    if (found->count) qsort(found->names, found->count, sizeof *found->names, by_name);
    return 0;
}

static PyObject *list_folder(PyObject *module, PyObject *arguments) {
    const char *path;
    Py_ssize_t most, done = 0;
    if (!PyArg_ParseTuple(arguments, "yn", &path, &most)) return NULL;
    Row *rows = PyMem_New(Row, most);
    if (!rows) return PyErr_NoMemory();
    Names found = {0};
    int error;
    PyThreadState *thread = PyEval_SaveThread();
    DIR *folder = opendir(path);
    error = folder ? read_names(folder, &found) : errno;
    if (!error) done = fill_rows(dirfd(folder), found.names, found.count < most ? found.count : most, rows);
    if (folder) closedir(folder);
    take_gil(thread);
    PyObject *names = error ? NULL : PyList_New(found.count);
    for (Py_ssize_t at = 0; at < found.count; at++) {
        PyObject *name = names ? PyBytes_FromString(found.names[at]) : NULL;
        if (!name || PyList_SetItem(names, at, name)) Py_CLEAR(names);
        free(found.names[at]);
    }
    free(found.names);
    PyObject *result = names ? Py_BuildValue("Ny#", names, (char *)rows, done * (Py_ssize_t)sizeof *rows) : NULL;
    PyMem_Free(rows);
    return error ? Py_NewRef(Py_None) : result;
}

static PyObject *stat_files(PyObject *module, PyObject *arguments) {
    const char *path;
    PyObject *given, *result = NULL;
    if (!PyArg_ParseTuple(arguments, "yO!", &path, &PyTuple_Type, &given)) return NULL;
    Py_ssize_t count = PyTuple_Size(given), done = 0;
    char **names = PyMem_New(char *, count);
    Row *rows = PyMem_New(Row, count);
    if (!names || !rows) PyErr_NoMemory();
    for (Py_ssize_t at = 0; at < count && !PyErr_Occurred(); at++)
        PyBytes_AsStringAndSize(PyTuple_GetItem(given, at), &names[at], NULL);
    if (!PyErr_Occurred()) {
        PyThreadState *thread = PyEval_SaveThread();
        int folder = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);  // without it, each name fails
        done = fill_rows(folder, names, count, rows);
        if (folder >= 0) close(folder);
        take_gil(thread);
        result = PyBytes_FromStringAndSize((char *)rows, done * sizeof *rows);
    }
    PyMem_Free(names);
    PyMem_Free(rows);
    return result;
}

static int64_t read_part(const Part *part, char *buffer) {
    int file = open(part->path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    if (file < 0) return UNSURE;
    Py_ssize_t length = part->stop - part->start;
    char spare;  // the files of /proc claim to be empty
    struct stat status;
    int is_filled = part->size ? pread(file, buffer + part->start, length, part->offset) == length
                               : pread(file, &spare, 1, 0) == 0;
    int is_as_listed = is_filled && !fstat(file, &status) && S_ISREG(status.st_mode) &&
                       status.st_size == part->size && nanoseconds(status.st_mtim) == part->mtime_ns;
    close(file);
    return is_as_listed ? nanoseconds(status.st_ctim) : UNSURE;
}

static PyObject *read_files(PyObject *module, PyObject *arguments) {
    Py_buffer view;
    PyObject *given, *result = NULL;
    if (!PyArg_ParseTuple(arguments, "w*O!", &view, &PyTuple_Type, &given)) return NULL;
    Py_ssize_t count = PyTuple_Size(given), done = 0;
    Part *parts = PyMem_New(Part, count);
    int64_t *ctimes = PyMem_New(int64_t, count);
    if (!parts || !ctimes) PyErr_NoMemory();
    for (Py_ssize_t at = 0; at < count && !PyErr_Occurred(); at++) {
        Part *part = &parts[at];
        if (PyArg_ParseTuple(PyTuple_GetItem(given, at), "yLnnLL", &part->path, &part->offset, &part->start,
                             &part->stop, &part->size, &part->mtime_ns) &&
            !(0 <= part->start && part->start <= part->stop && part->stop <= view.len))
            PyErr_SetString(PyExc_ValueError, "a part lies outside the buffer");
    }
    if (!PyErr_Occurred()) {
        PyThreadState *thread = PyEval_SaveThread();
        for (int64_t until = now_ns() + SLICE_NS; done < count && (!done || now_ns() < until); done++)
            ctimes[done] = read_part(&parts[done], view.buf);
        take_gil(thread);
        result = PyBytes_FromStringAndSize((char *)ctimes, done * sizeof *ctimes);
    }
    PyMem_Free(parts);
    PyMem_Free(ctimes);
    PyBuffer_Release(&view);
    return result;
}

static PyMethodDef methods[] = {
    {"list_folder", list_folder, METH_VARARGS, NULL},
    {"stat_files", stat_files, METH_VARARGS, NULL},
    {"read_files", read_files, METH_VARARGS, NULL},
    {"gil_seconds", gil_seconds, METH_NOARGS, NULL},
    {0},
};
static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "shiftcast.node.source._batch", .m_size = -1, .m_methods = methods,
};

PyMODINIT_FUNC PyInit__batch(void) { return PyModule_Create(&definition); }
