/* System calls for many files at once, without the interpreter's lock. Its interface is in _bulk.pyi.
 *
 * It reports no error: a file that fails is left to the Python code, which tries again and explains. */
#include <Python.h>
#include <fcntl.h>
#include <limits.h>
#include <stdint.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#ifdef __APPLE__
#define st_mtim st_mtimespec
#define st_ctim st_ctimespec
#endif
#ifndef O_PATH
#define O_PATH O_RDONLY
#endif

enum { FOLDER = 1, NO_PARENT = -1, SHARED = 1 << 16, BILLION = 1000000000 };

typedef struct {
    uint64_t mode, inode, size, mtime, ctime;
} Row;

typedef struct {
    int64_t entry, start, stop, mode, exact_mode, mtime;
} NewFile;

/* The columns of an `Entries`, whose parser has checked them, and the one folder that is open. */
typedef struct {
    const char *root;
    Py_buffer kinds, parents, names, offsets;
    int open_entry, descriptor;
} Tree;

static void close_tree(Tree *tree) {
    if (tree->descriptor >= 0) close(tree->descriptor);
    PyBuffer_Release(&tree->kinds);
    PyBuffer_Release(&tree->parents);
    PyBuffer_Release(&tree->names);
    PyBuffer_Release(&tree->offsets);
}

/* Puts an entry's name before `end`. Returns where it starts, or NULL if that would be before `buffer`. */
static char *prepend_name(const Tree *tree, int entry, char *buffer, char *end) {
    const uint32_t *offsets = tree->offsets.buf;
    Py_ssize_t length = offsets[entry + 1] - offsets[entry];
    if (length > end - buffer) return NULL;
    return memcpy(end - length, (const char *)tree->names.buf + offsets[entry], length);
}

static int open_folder(const Tree *tree, int entry) {
    char buffer[PATH_MAX], *path = buffer + PATH_MAX - 1;
    *path = 0;
    for (; entry != NO_PARENT; entry = ((const int *)tree->parents.buf)[entry]) {
        if (path == buffer) return -1;
        *--path = '/';
        if (!(path = prepend_name(tree, entry, buffer, path))) return -1;
    }
    Py_ssize_t length = strlen(tree->root);
    if (length > path - buffer) return -1;
    return open(memcpy(path - length, tree->root, length), O_PATH | O_DIRECTORY | O_CLOEXEC);
}

/* Opens the folder that holds an entry, and returns the entry's name in `buffer`, or NULL. */
static const char *locate(Tree *tree, int entry, char buffer[PATH_MAX]) {
    int parent = ((const int *)tree->parents.buf)[entry];
    if (tree->descriptor < 0 || parent != tree->open_entry) {
        if (tree->descriptor >= 0) close(tree->descriptor);
        tree->descriptor = open_folder(tree, tree->open_entry = parent);
    }
    buffer[PATH_MAX - 1] = 0;
    return tree->descriptor < 0 ? NULL : prepend_name(tree, entry, buffer, buffer + PATH_MAX - 1);
}

static uint64_t nanoseconds(struct timespec time) { return (uint64_t)time.tv_sec * BILLION + time.tv_nsec; }

static Row look_up(Tree *tree, int entry, const Row *rows) {
    char buffer[PATH_MAX];
    struct stat status;
    int parent = ((const int *)tree->parents.buf)[entry];
    int follows = parent == NO_PARENT && ((const char *)tree->kinds.buf)[entry] == FOLDER;
    const char *name = parent == NO_PARENT || S_ISDIR(rows[parent].mode) ? locate(tree, entry, buffer) : NULL;
    if (!name || fstatat(tree->descriptor, name, &status, follows ? 0 : AT_SYMLINK_NOFOLLOW)) return (Row){0};
    uint64_t mode = status.st_mode | (S_ISREG(status.st_mode) && status.st_nlink > 1 ? SHARED : 0);
    return (Row){mode, status.st_ino, status.st_size, nanoseconds(status.st_mtim), nanoseconds(status.st_ctim)};
}

static PyObject *survey(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Tree tree = {.descriptor = -1};
    Py_buffer table, flags;
    Py_ssize_t start, stop;
    if (!PyArg_ParseTuple(arguments, "yy*y*y*y*w*w*nn", &tree.root, &tree.kinds, &tree.parents, &tree.names,
                          &tree.offsets, &table, &flags, &start, &stop))
        return NULL;
    Row *rows = table.buf;
    char *marks = flags.buf;
    int fits = start >= 0 && flags.len == tree.kinds.len && table.len == flags.len * (Py_ssize_t)sizeof(Row);
    Py_BEGIN_ALLOW_THREADS
    for (Py_ssize_t entry = start; fits && entry < stop && entry < flags.len; entry++) {
        if (!marks[entry]) continue;
        Row row = look_up(&tree, entry, rows);
        marks[entry] = !row.mode || memcmp(&row, &rows[entry], sizeof row);
        rows[entry] = row;
    }
    Py_END_ALLOW_THREADS
    close_tree(&tree);
    PyBuffer_Release(&table);
    PyBuffer_Release(&flags);
    return fits ? Py_NewRef(Py_None) : PyErr_Format(PyExc_ValueError, "the table does not fit the entries");
}

static int create_one(Tree *tree, const NewFile *file, const Py_buffer *data) {
    if (file->entry < 0 || file->entry >= tree->kinds.len) return 0;
    if (file->start < 0 || file->start > file->stop || file->stop > data->len) return 0;
    char buffer[PATH_MAX];
    const char *name = locate(tree, file->entry, buffer);
    int flags = O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC;
    int descriptor = name ? openat(tree->descriptor, name, flags, (mode_t)file->mode) : -1;
    if (descriptor < 0) return 0;
    int64_t size = file->stop - file->start, rest = file->mtime % BILLION;
    struct timespec times[2] = {
        {.tv_nsec = UTIME_OMIT},
        {.tv_sec = file->mtime / BILLION - (rest < 0), .tv_nsec = rest < 0 ? rest + BILLION : rest},
    };
    int written = !size || write(descriptor, (const char *)data->buf + file->start, size) == size;
    if (file->exact_mode) fchmod(descriptor, file->exact_mode);
    futimens(descriptor, times);
    return !close(descriptor) && written;
}

static PyObject *create(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Tree tree = {.descriptor = -1};
    Py_buffer table, data;
    Py_ssize_t done;
    if (!PyArg_ParseTuple(arguments, "yy*y*y*y*y*y*n", &tree.root, &tree.kinds, &tree.parents, &tree.names,
                          &tree.offsets, &table, &data, &done))
        return NULL;
    const NewFile *files = table.buf;
    Py_ssize_t count = table.len / sizeof(NewFile);
    Py_BEGIN_ALLOW_THREADS
    while (done >= 0 && done < count && create_one(&tree, &files[done], &data)) done++;
    Py_END_ALLOW_THREADS
    close_tree(&tree);
    PyBuffer_Release(&table);
    PyBuffer_Release(&data);
    return PyLong_FromSsize_t(done);
}

static PyMethodDef methods[] = {{"survey", survey, METH_VARARGS, NULL}, {"create", create, METH_VARARGS, NULL}, {0}};
static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "shiftcast.node.fs._bulk", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__bulk(void) { return PyModule_Create(&definition); }
