/* The Python binding of the stencil. It checks every buffer's size, and trusts the caller for its type. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "stencil.h"

static struct {
    const char *name;
    const Kernels *kernels;
} paths[3];
static int path_count;

static void add_path(const char *name, const Kernels *kernels)
{
    paths[path_count].name = name;
    paths[path_count++].kernels = kernels;
}

/* The paths that this processor can run, widest first. */
static void find_paths(void)
{
    path_count = 0;
#if defined(EMULATE_AVX512)
    add_path("avx512", &avx512_kernels);
#elif defined(HAVE_X86_PATHS)
    if (__builtin_cpu_supports("avx512f"))
        add_path("avx512", &avx512_kernels);
#endif
#ifdef HAVE_X86_PATHS
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        add_path("avx2", &avx2_kernels);
#endif
    add_path("portable", &portable_kernels);
}

typedef struct {
    PyObject_HEAD
    Block block;
    const Kernels *kernels;
    Py_buffer links;
    Py_ssize_t field_bytes, halo_bytes;
} Stencil;

static int has_size(const Py_buffer *buffer, Py_ssize_t bytes, const char *name)
{
    if (buffer->len != bytes)
        PyErr_Format(PyExc_ValueError, "%s has %zd bytes, but this block needs %zd", name, buffer->len, bytes);
    return buffer->len == bytes;
}

static int are_apart(const Py_buffer *x, const Py_buffer *out)
{
    const char *a = x->buf, *b = out->buf;
    int apart = a + x->len <= b || b + out->len <= a;
    if (!apart)
        PyErr_SetString(PyExc_ValueError, "x and out overlap; the stencil cannot work in place");
    return apart;
}

static int is_part(int part, int parts)
{
    int valid = 0 <= part && part < parts;
    if (!valid)
        PyErr_Format(PyExc_ValueError, "a sweep in %d parts has no part %d", parts, part);
    return valid;
}

static int set_up(Stencil *self, PyObject *args)
{
    Block *b = &self->block;
    const char *path;
    if (!PyArg_ParseTuple(args, "sy*(nnnn)(pppp)pddd", &path, &self->links, &b->extent[X], &b->extent[Y],
                          &b->extent[Z], &b->extent[T], &b->split[X], &b->split[Y], &b->split[Z],
                          &b->split[T], &b->stream, &b->diagonal, &b->fugacity, &b->lower_sign))
        return 0;
    for (int i = 0; i < path_count; i++)
        if (strcmp(path, paths[i].name) == 0)
            self->kernels = paths[i].kernels;
    if (!self->kernels) {
        PyErr_Format(PyExc_ValueError, "this processor has no stencil path '%s'", path);
        return 0;
    }
    Py_ssize_t volume = 1;
    for (int mu = X; mu <= T; mu++) {
        if (b->extent[mu] < 1 || b->extent[mu] > self->links.len / volume) {
            PyErr_SetString(PyExc_ValueError, "the extents must be positive and match the links");
            return 0;
        }
        volume *= b->extent[mu];
    }
    for (int mu = X; mu <= T; mu++)
        if (b->split[mu])
            self->halo_bytes += 2 * volume / b->extent[mu] * HALF_SPINOR * sizeof(double);
    self->field_bytes = volume * SPINOR * sizeof(double);
    b->links = self->links.buf;
    return has_size(&self->links, volume * SITE_LINKS * sizeof(double), "links");
}

static PyObject *stencil_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords))
{
    PyObject *self = PyType_GenericAlloc(type, 0);
    if (self && !set_up((Stencil *)self, args))
        Py_CLEAR(self);
    return self;
}

static void stencil_dealloc(PyObject *self)
{
    PyObject *type = (PyObject *)Py_TYPE(self);
    PyBuffer_Release(&((Stencil *)self)->links);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *finish(int ok, Py_buffer *first, Py_buffer *second)
{
    PyBuffer_Release(first);
    PyBuffer_Release(second);
    return ok ? Py_NewRef(Py_None) : NULL;
}

static PyObject *stencil_pack(Stencil *self, PyObject *args)
{
    Py_buffer x, halo;
    if (!PyArg_ParseTuple(args, "y*w*", &x, &halo))
        return NULL;
    int ok = has_size(&x, self->field_bytes, "x") && has_size(&halo, self->halo_bytes, "halo");
    if (ok)
        self->kernels->pack(&self->block, x.buf, halo.buf);
    return finish(ok, &x, &halo);
}

static PyObject *stencil_sweep(Stencil *self, PyObject *args)
{
    Py_buffer x, out, y;
    double alpha, beta;
    int part, parts;
    if (!PyArg_ParseTuple(args, "y*w*ddz*ii", &x, &out, &alpha, &beta, &y, &part, &parts))
        return NULL;
    int ok = has_size(&x, self->field_bytes, "x") && has_size(&out, self->field_bytes, "out") &&
             (!y.buf || has_size(&y, self->field_bytes, "y")) && are_apart(&x, &out) && is_part(part, parts);
    if (ok) {
        Py_BEGIN_ALLOW_THREADS
        self->kernels->sweep(&self->block, x.buf, out.buf, alpha, beta, y.buf, part, parts);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&y);
    return finish(ok, &x, &out);
}

static PyObject *stencil_unpack(Stencil *self, PyObject *args)
{
    Py_buffer halo, out;
    double alpha;
    if (!PyArg_ParseTuple(args, "y*w*d", &halo, &out, &alpha))
        return NULL;
    int ok = has_size(&halo, self->halo_bytes, "halo") && has_size(&out, self->field_bytes, "out");
    if (ok)
        self->kernels->unpack(&self->block, halo.buf, out.buf, alpha);
    return finish(ok, &halo, &out);
}

static PyMethodDef stencil_methods[] = {
    {"pack", (PyCFunction)stencil_pack, METH_VARARGS, NULL},
    {"sweep", (PyCFunction)stencil_sweep, METH_VARARGS, NULL},
    {"unpack", (PyCFunction)stencil_unpack, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot stencil_slots[] = {
    {Py_tp_new, stencil_new}, {Py_tp_dealloc, stencil_dealloc}, {Py_tp_methods, stencil_methods}, {0, NULL}};

static PyType_Spec stencil_spec = {"distrec.lattice.dirac._stencil.Stencil", sizeof(Stencil), 0, Py_TPFLAGS_DEFAULT,
                                   stencil_slots};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_stencil", .m_size = -1};

PyMODINIT_FUNC PyInit__stencil(void)
{
    find_paths();
    PyObject *module = PyModule_Create(&definition);
    PyObject *type = PyType_FromSpec(&stencil_spec);
    PyObject *names = PyTuple_New(path_count);
    int ok = module && type && names;
    for (int i = 0; ok && i < path_count; i++) {
        PyObject *name = PyUnicode_FromString(paths[i].name);
        ok = name && PyTuple_SetItem(names, i, name) == 0;
    }
    if (!ok || PyModule_AddObjectRef(module, "Stencil", type) || PyModule_AddObjectRef(module, "PATHS", names))
        Py_CLEAR(module);
    Py_XDECREF(type);
    Py_XDECREF(names);
    return module;
}
