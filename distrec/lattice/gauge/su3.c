/* Products of many complex 3 x 3 matrices. NumPy calls BLAS for each, which takes twenty times as long. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#define EACH(i) _Pragma("GCC unroll 3") for (int i = 0; i < 3; i++)

typedef double Complex __attribute__((vector_size(16), aligned(8), may_alias));

static inline __attribute__((always_inline)) void multiply_all(Py_buffer arrays[3], int left_dagger, int right_dagger)
{
    const Complex conjugate = {1, right_dagger ? -1 : 1}, turn = {left_dagger ? 1 : -1, left_dagger ? -1 : 1};
    for (Py_ssize_t n = 0; n < arrays[0].shape[0]; n++) {
        const Complex *a = (const Complex *)((const char *)arrays[0].buf + n * arrays[0].strides[0]);
        const Complex *b = (const Complex *)((const char *)arrays[1].buf + n * arrays[1].strides[0]);
        Complex product[9], *out = (Complex *)((char *)arrays[2].buf + n * arrays[2].strides[0]);
        EACH(column) {
            Complex right[3];
            EACH(k) right[k] = b[right_dagger ? 3 * column + k : 3 * k + column] * conjugate;
            EACH(row) {
                const Complex *u = a + (left_dagger ? row : 3 * row), *v = u + (left_dagger ? 3 : 1), *w = v + (v - u);
                const Complex re = (*u)[0] * right[0] + (*v)[0] * right[1] + (*w)[0] * right[2];
                const Complex im = (*u)[1] * right[0] + (*v)[1] * right[1] + (*w)[1] * right[2];
                product[3 * row + column] = re + (Complex){im[1], im[0]} * turn;
            }
        }
        EACH(row) EACH(column) out[3 * row + column] = product[3 * row + column];
    }
}

static int is_stack(const Py_buffer *array, Py_ssize_t count)
{
    return array->ndim == 3 && array->itemsize == sizeof(Complex) && array->shape[0] == count && array->shape[1] == 3 &&
           array->shape[2] == 3 && array->strides[1] == 3 * sizeof(Complex) && array->strides[2] == sizeof(Complex);
}

static PyObject *multiply(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *objects[3];
    Py_buffer arrays[3] = {0};
    int left_dagger, right_dagger, ok = 1;
    if (!PyArg_ParseTuple(args, "OOOpp", objects, objects + 1, objects + 2, &left_dagger, &right_dagger))
        return NULL;
    for (int i = 0; ok && i < 3; i++) {
        ok = PyObject_GetBuffer(objects[i], arrays + i, i < 2 ? PyBUF_STRIDED_RO : PyBUF_STRIDED) == 0;
        if (ok && !(ok = arrays[0].ndim == 3 && is_stack(arrays + i, arrays[0].shape[0])))
            PyErr_SetString(PyExc_ValueError, "expected three stacks of as many complex128 3 x 3 matrices");
    }
    if (ok && left_dagger)
        right_dagger ? multiply_all(arrays, 1, 1) : multiply_all(arrays, 1, 0);
    else if (ok)
        right_dagger ? multiply_all(arrays, 0, 1) : multiply_all(arrays, 0, 0);
    for (int i = 0; i < 3; i++)
        PyBuffer_Release(arrays + i);
    return ok ? Py_NewRef(Py_None) : NULL;
}

static PyMethodDef methods[] = {{"multiply", multiply, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_su3", .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__su3(void) { return PyModule_Create(&definition); }
