/* The interpreter of a step's scalar formulas. bytecode.py writes its programs, and _kernels.c
 * includes this file.
 *
 * A register holds a double for each lane. An instruction works on all lanes of one kind, so its
 * decoding costs little beside its work. Bools and integers are held as doubles too.
 */

/* Functions of a, b and c, which are one lane of the operands. */
#define ELEMENTWISE(X)                                                                             \
    X(add, a + b) X(subtract, a - b) X(multiply, a * b) X(divide, a / b) X(power, pow(a, b))       \
    X(modulo, a - b * floor(a / b)) X(minimum, b < a ? b : a) X(maximum, b > a ? b : a)            \
    X(sqrt, sqrt(a)) X(log, log(a)) X(exp, exp(a)) X(isfinite, fabs(a) < INFINITY ? 1.0 : 0.0)     \
    X(less, a < b ? 1.0 : 0.0) X(at_most, a <= b ? 1.0 : 0.0) X(equal, a == b ? 1.0 : 0.0)         \
    X(unequal, a != b ? 1.0 : 0.0) X(both, a * b) X(either, a > b ? a : b) X(not_, 1 - a)          \
    X(where, a != 0 ? b : c) X(truncate, trunc(a))
/* The result for no lanes, and the result r with one more. */
#define REDUCTIONS(X)                                                                              \
    X(least, INFINITY, a < r ? a : r) X(greatest, -INFINITY, a > r ? a : r) X(total, 0, r + a)
#define OPERATIONS(X)                                                                              \
    X(constant) X(broadcast) X(load) X(store)                                                      \
    X(add) X(subtract) X(multiply) X(divide) X(power) X(modulo) X(minimum) X(maximum)              \
    X(sqrt) X(log) X(exp) X(isfinite) X(less) X(at_most) X(equal) X(unequal)                       \
    X(both) X(either) X(not_) X(where) X(truncate) X(least) X(greatest) X(total)

#define AS_OPERATION(name) OP_##name,
enum { OPERATIONS(AS_OPERATION) };

struct instruction {
    int32_t op, kind; /* `kind` indexes the counts of lanes */
    int32_t result, a, b, c; /* registers */
    int32_t table, field; /* `field` indexes a table's fields, or the constants */
};

/* Loads from, or stores to, a table. That is a bytearray of doubles, bytes with the index of each
 * lane's first field, and the distance from one field to the next. */
static bool access_field(PyObject *triple, int field, int op, double *lanes, Py_ssize_t n)
{
    PyObject *numbers, *starts;
    Py_ssize_t stride;
    if (!PyArg_ParseTuple(triple, "YSn", &numbers, &starts, &stride)) return false;
    if (PyBytes_Size(starts) != n * (Py_ssize_t)sizeof(int64_t))
        return fail("a table has another number of lanes");
    double *table = (double *)PyByteArray_AsString(numbers);
    const int64_t *start = (const int64_t *)PyBytes_AsString(starts);
    uint64_t length = PyByteArray_Size(numbers) / sizeof(double);
    for (Py_ssize_t i = 0; i < n; i++) {
        uint64_t cell = start[i] + field * stride;
        if (cell >= length) return fail("a cell lies outside its table");
        if (op == OP_load) lanes[i] = table[cell];
        else table[cell] = lanes[i];
    }
    return true;
}

CLONES static void calculate(int op, Py_ssize_t n, double *result, const double *first,
                             const double *second, const double *third)
{
    switch (op) {
#define AS_LOOP(name, formula)                                                                     \
    case OP_##name:                                                                                \
        for (Py_ssize_t i = 0; i < n; i++) {                                                       \
            double a = first[i], b = second[i], c = third[i];                                      \
            (void)b, (void)c;                                                                      \
            result[i] = formula;                                                                   \
        }                                                                                          \
        break;
        ELEMENTWISE(AS_LOOP)
#define AS_REDUCTION(name, empty, formula)                                                         \
    case OP_##name: {                                                                              \
        double r = empty;                                                                          \
        for (Py_ssize_t i = 0; i < n; i++) {                                                       \
            double a = first[i];                                                                   \
            r = formula;                                                                           \
        }                                                                                          \
        *result = r;                                                                               \
        break;                                                                                     \
    }
        REDUCTIONS(AS_REDUCTION)
    }
}

static PyObject *evaluate(PyObject *module, PyObject *args)
{
    PyObject *code, *constants, *counts, *tables;
    Py_ssize_t registers, widest = 1;
    if (!PyArg_ParseTuple(args, "SSnO!O!", &code, &constants, &registers, &PyList_Type, &counts,
                          &PyList_Type, &tables))
        return NULL;
    for (Py_ssize_t kind = 0; kind < PyList_Size(counts); kind++) {
        Py_ssize_t count = PyLong_AsSsize_t(PyList_GetItem(counts, kind));
        if (count < 0) return fail("a count is negative"), NULL;
        widest = count > widest ? count : widest;
    }
    double *file = malloc((registers + 1) * widest * sizeof(double));
    if (!file) return PyErr_NoMemory();
    const double *numbers = (const double *)PyBytes_AsString(constants);
    const struct instruction *current = (const struct instruction *)PyBytes_AsString(code);
    const struct instruction *end = current + PyBytes_Size(code) / sizeof *current;
    for (bool goes_on = true; goes_on && current < end; current++) {
        PyObject *count = PyList_GetItem(counts, current->kind);
        if (!count) break;
        Py_ssize_t n = PyLong_AsSsize_t(count);
        double *result = file + current->result * widest, *a = file + current->a * widest;
        const double *b = file + current->b * widest;
        if (current->op == OP_constant || current->op == OP_broadcast) {
            double value = current->op == OP_constant ? numbers[current->field] : *a;
            for (Py_ssize_t i = 0; i < n; i++) result[i] = value;
        } else if (current->op > OP_store) {
            calculate(current->op, n, result, a, b, file + current->c * widest);
        } else {
            PyObject *table = PyList_GetItem(tables, current->table);
            double *values = current->op == OP_load ? result : a;
            goes_on = table && access_field(table, current->field, current->op, values, n);
        }
    }
    free(file);
    if (PyErr_Occurred()) return NULL;
    Py_RETURN_NONE;
}
