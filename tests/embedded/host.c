/* A C program that embeds CPython, and folds its own readings through a kalfold step. */
#include <Python.h>

static const char *const MODEL =
    "import kalfold\n"
    "step = kalfold.kalman_static(1)\n"
    "state = [0, 0, 0, 0], 1000\n";

static PyObject *checked(PyObject *result)
{
    if (result == NULL) {
        PyErr_Print();
        exit(1);
    }
    return result;
}

int main(void)
{
    static const double times[] = {0, 1, -1, -2, 2};
    static const double readings[] = {-2.28442, -4.83168, -10.4601, 1.40488, -40.8079};

    Py_Initialize();
    PyObject *scope = checked(PyImport_AddModule("__main__"));
    if (PyRun_SimpleString(MODEL) != 0)
        return 1;
    PyObject *step = checked(PyObject_GetAttrString(scope, "step"));
    PyObject *state = checked(PyObject_GetAttrString(scope, "state"));

    for (int k = 0; k < 5; k++) {
        const double t = times[k];
        PyObject *next = checked(
            PyObject_CallFunction(step, "O([dddd]d)", state, 1.0, t, t * t, t * t * t, readings[k]));
        Py_DECREF(state);
        state = next;
    }

    PyObject *x = checked(PyObject_GetAttrString(state, "x"));
    for (int i = 0; i < 4; i++) {
        PyObject *entry = checked(PySequence_GetItem(x, i));
        printf("%.17g\n", PyFloat_AsDouble(entry));
        Py_DECREF(entry);
    }
    Py_DECREF(x);
    Py_DECREF(state);
    Py_DECREF(step);
    return Py_FinalizeEx() < 0;
}
