/* The fused CPU kernels: one pass to measure, one to update.
 *
 * The file uses no torch header, only addresses and lengths, which fused.py has checked. Work is
 * cut into chunks of a fixed size and sums are taken in a fixed order, so results do not depend on
 * the number of threads or on the vector instructions in use.
 *
 * The first half holds the kernels. The file includes itself to compile them for each dtype.
 */
#ifdef KERNEL

/* PARAM is the type of parameters and gradients, REAL that of the state and the arithmetic. */

INLINE void KERNEL(sum_squares)(const PARAM *g, int64_t n, double scale, double *peak, double *sum)
{
    REAL peaks[LANES] = {0};
    double sums[LANES] = {0};
    /* One core reads memory faster from several places at once than from one. */
    int64_t span = n / (STREAMS * LANES) * LANES, whole = n - n % LANES;
#define ADD_SQUARE(lane, entry)                                                                    \
    do {                                                                                           \
        REAL size = ABS(LOAD(entry));                                                              \
        double scaled = sizeof(REAL) == sizeof(double) ? size * scale : size;                      \
        peaks[lane] = size > peaks[lane] ? size : peaks[lane];                                     \
        sums[lane] += scaled * scaled;                                                             \
    } while (0)
    for (int64_t i = 0; i < span; i += LANES)
        for (int stream = 0; stream < STREAMS; stream++) {
            SIMD for (int lane = 0; lane < LANES; lane++) ADD_SQUARE(lane, g[stream * span + i + lane]);
        }
    for (int64_t i = STREAMS * span; i < whole; i += LANES) {
        SIMD for (int lane = 0; lane < LANES; lane++) ADD_SQUARE(lane, g[i + lane]);
    }
    for (int lane = 0; lane < n - whole; lane++) ADD_SQUARE(lane, g[whole + lane]);
#undef ADD_SQUARE
    *peak = *sum = 0;
    for (int lane = 0; lane < LANES; lane++) {
        *peak = peaks[lane] > *peak ? peaks[lane] : *peak;
        *sum += sums[lane];
    }
}

INLINE void KERNEL(survey)(const REAL *y, const REAL *origin, const REAL *moment, int64_t n,
                           struct sizes *sizes)
{
    double travel[LANES] = {0}, metric[LANES] = {0}, extent[LANES] = {0};
    for (int64_t i = 0; i < n; i += LANES) {
        int width = n - i < LANES ? (int)(n - i) : LANES;
        SIMD for (int lane = 0; lane < width; lane++) {
            double point = y[i + lane], moved = point - origin[i + lane];
            double weight = moment ? SQRT(moment[i + lane]) : 1;
            travel[lane] += weight * moved * moved;
            metric[lane] += weight;
            extent[lane] += point * point;
        }
    }
    for (int lane = 0; lane < LANES; lane++) {
        sizes->travel += travel[lane];
        sizes->metric += metric[lane];
        sizes->extent += extent[lane];
    }
}

/* Columns: grad, y, origin, second moment. A tensor that rests has no grad. */
CLONES static void KERNEL(measure)(const struct chunk *chunk, struct sizes *sizes)
{
    const PARAM *g = COLUMN(PARAM, 0);
    const REAL *y = COLUMN(REAL, 1), *origin = COLUMN(REAL, 2), *moment = COLUMN(REAL, 3);
    double peak = 0, sum = 0, scale = 1;
    if (g) KERNEL(sum_squares)(g, chunk->length, 1, &peak, &sum);
    /* Squares of floats always fit in a double. Squares of extreme doubles need a second try. */
    if (peak > 1e140 || (peak < 1e-140 && peak > 0)) {
        scale = peak > 1 ? 0x1p-600 : 0x1p600;
        KERNEL(sum_squares)(g, chunk->length, scale, &peak, &sum);
    }
    double unit = peak > 0 ? peak * scale : 1;
    *sizes = (struct sizes){peak, sum / (unit * unit), (double)chunk->length, 0, 0, 0};
    if (origin && moment) KERNEL(survey)(y, origin, moment, chunk->length, sizes);
    else if (origin) KERNEL(survey)(y, origin, NULL, chunk->length, sizes);
}

struct KERNEL(clip) {
    REAL bound, first, second;
};

/* factor/divisor as two multipliers that REAL can hold. The first is a power of two, so exact. */
INLINE struct KERNEL(clip) KERNEL(prepare_clip)(const struct update *update)
{
    int exponent;
    frexp(update->divisor, &exponent);
    double first = ldexp(1, -exponent / 2), second = update->factor / (update->divisor * first);
    return (struct KERNEL(clip)){(REAL)update->bound, (REAL)first, (REAL)second};
}

INLINE REAL KERNEL(clamped)(REAL value, REAL bound)
{
    value = value > bound ? bound : value;
    return value < -bound ? -bound : value;
}

INLINE REAL KERNEL(clipped)(REAL g, struct KERNEL(clip) clip)
{
    return KERNEL(clamped)(g, clip.bound) * clip.first * clip.second;
}

/* Columns: grad. */
CLONES static void KERNEL(scale)(const struct chunk *chunk, const struct update *update)
{
    PARAM *g = COLUMN(PARAM, 0);
    struct KERNEL(clip) clip = KERNEL(prepare_clip)(update);
    int64_t n = chunk->length;
    SIMD for (int64_t i = 0; i < n; i++) g[i] = STORE(KERNEL(clipped)(LOAD(g[i]), clip));
}

/* Columns: grad, param, momentum buffer, x, mean offset. Constant flags make a loop for each case. */
INLINE void KERNEL(sgd_loop)(const struct chunk *chunk, const struct update *update,
                             bool accelerates, bool keeps_x, bool averages)
{
    const PARAM *g = COLUMN(PARAM, 0);
    PARAM *param = COLUMN(PARAM, 1);
    REAL *velocity = COLUMN(REAL, 2), *kept = COLUMN(REAL, 3), *offset = COLUMN(REAL, 4);
    struct KERNEL(clip) clip = KERNEL(prepare_clip)(update);
    REAL decay = (REAL)update->weight_decay, step = (REAL)update->step;
    REAL momentum = (REAL)update->momentum, weight = (REAL)update->weight;
    bool decays = decay != 0, nesterov = update->nesterov != 0;
    int64_t n = chunk->length;
    SIMD for (int64_t i = 0; i < n; i++) {
        REAL x = keeps_x ? kept[i] : LOAD(param[i]);
        REAL direction = KERNEL(clipped)(LOAD(g[i]), clip);
        if (decays) direction += decay * x;
        if (accelerates) {
            REAL v = velocity[i] = momentum * velocity[i] + direction;
            direction = nesterov ? direction + momentum * v : v;
        }
        REAL moved = x - step * direction;
        if (averages) offset[i] += (x - moved) - weight * offset[i];
        if (keeps_x) kept[i] = moved;
        param[i] = STORE(moved);
    }
}

CLONES static void KERNEL(sgd)(const struct chunk *chunk, const struct update *update)
{
    bool accelerates = chunk->columns[2], keeps_x = chunk->columns[3], averages = chunk->columns[4];
    if (accelerates && averages) KERNEL(sgd_loop)(chunk, update, true, true, true);
    else if (accelerates && keeps_x) KERNEL(sgd_loop)(chunk, update, true, true, false);
    else if (accelerates) KERNEL(sgd_loop)(chunk, update, true, false, false);
    else if (averages) KERNEL(sgd_loop)(chunk, update, false, true, true);
    else if (keeps_x) KERNEL(sgd_loop)(chunk, update, false, true, false);
    else KERNEL(sgd_loop)(chunk, update, false, false, false);
}

/* Columns: grad, param, y, z, second moment. The new x of n entries from `start` goes to `out`. */
INLINE void KERNEL(sstm_span)(const struct chunk *chunk, const struct update *update,
                              struct KERNEL(clip) clip, int64_t start, int64_t n, PARAM *out,
                              bool decays, bool preconditions)
{
    const PARAM *g = COLUMN(PARAM, 0) + start, *param = COLUMN(PARAM, 1) + start;
    REAL *y = COLUMN(REAL, 2) + start, *z = COLUMN(REAL, 3) + start;
    REAL *moment = preconditions ? COLUMN(REAL, 4) + start : NULL;
    REAL decay = (REAL)update->weight_decay, step = (REAL)update->step;
    REAL weight = (REAL)update->weight, lookahead = (REAL)update->lookahead;
    REAL per_unit = (REAL)(1 / update->unit), forgetting = (REAL)update->forgetting;
    REAL entry_limit = (REAL)(update->entry_limit * update->unit);
    SIMD for (int64_t i = 0; i < n; i++) {
        REAL gradient = decays ? LOAD(g[i]) + decay * LOAD(param[i]) : LOAD(g[i]);
        REAL direction = KERNEL(clipped)(gradient, clip);
        if (preconditions) direction = KERNEL(clamped)(direction, SQRT(moment[i]) * entry_limit);
        REAL move = step * direction;
        if (preconditions) {
            REAL relative = direction * per_unit;
            REAL square = relative * relative + (REAL)SECOND_MOMENT_FLOOR;
            moment[i] = forgetting * square + (1 - forgetting) * moment[i];
            move /= SQRT(moment[i]);
        }
        REAL new_z = z[i] - move, new_y = y[i] + weight * (new_z - y[i]);
        z[i] = new_z;
        y[i] = new_y;
        out[i] = STORE(new_y + lookahead * (new_z - new_y));
    }
}

INLINE void KERNEL(sstm_loop)(struct chunk own_chunk, struct update update, bool decays,
                              bool preconditions)
{
    const struct chunk *chunk = &own_chunk; /* copies, which no store can be feared to change */
    struct KERNEL(clip) clip = KERNEL(prepare_clip)(&update);
    PARAM *param = COLUMN(PARAM, 1);
    int64_t at = 0, n = chunk->length;
    /* x is only written. Storing it past the cache saves fetching the old one. */
    if (chunk->outgrows_cache && !decays && can_stream(param)) {
        for (; at + BLOCK <= n; at += BLOCK) {
            PARAM block[BLOCK];
            prefetch(COLUMN(PARAM, 0) + at, BLOCK * sizeof(PARAM));
            for (int column = 2; column < 4 + preconditions; column++)
                prefetch(COLUMN(REAL, column) + at, BLOCK * sizeof(REAL));
            KERNEL(sstm_span)(chunk, &update, clip, at, BLOCK, block, false, preconditions);
            stream(param + at, block, sizeof block);
        }
        end_streaming();
    }
    KERNEL(sstm_span)(chunk, &update, clip, at, n - at, param + at, decays, preconditions);
}

CLONES static void KERNEL(sstm)(const struct chunk *chunk, const struct update *update)
{
    bool decays = update->weight_decay != 0, preconditions = chunk->columns[4];
    if (decays && preconditions) KERNEL(sstm_loop)(*chunk, *update, true, true);
    else if (decays) KERNEL(sstm_loop)(*chunk, *update, true, false);
    else if (preconditions) KERNEL(sstm_loop)(*chunk, *update, false, true);
    else KERNEL(sstm_loop)(*chunk, *update, false, false);
}

#undef KERNEL
#undef PARAM
#undef REAL
#undef LOAD
#undef STORE
#undef ABS
#undef SQRT

#else /* The second half: the work list, the threads and the Python module. */

#define Py_LIMITED_API 0x030A0000
#include <Python.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define CHUNK 65536
#define PARALLEL_FROM 32768 /* entries; below it, waking a thread costs more than it saves */
#define CACHE_ENTRIES (1 << 22) /* a larger model will not be in the cache for its next forward pass */
#define LANES 32
#define STREAMS 4
#define BLOCK 32
#define PREFETCH_BYTES 2048
#define MAX_COLUMNS 5
#define SECOND_MOMENT_FLOOR 1e-16 /* as in batch.py */

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__)
#define CLONES __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define CLONES
#endif

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#define SIMD _Pragma("omp simd")
#else
#define INLINE static inline
#define SIMD
#endif

#ifdef __SSE2__
#include <emmintrin.h>
INLINE bool can_stream(const void *to) { return (uintptr_t)to % 16 == 0; }
INLINE void end_streaming(void) { _mm_sfence(); }
INLINE void stream(void *to, const void *from, size_t bytes)
{
    for (size_t i = 0; i < bytes / 16; i++)
        _mm_stream_si128((__m128i *)to + i, _mm_loadu_si128((const __m128i *)from + i));
}
INLINE void prefetch(const void *at, size_t bytes)
{
    for (size_t line = 0; line < bytes; line += 64)
        _mm_prefetch((const char *)((uintptr_t)at + PREFETCH_BYTES + line), _MM_HINT_T1);
}
#else
INLINE bool can_stream(const void *to) { return false; }
INLINE void end_streaming(void) {}
INLINE void stream(void *to, const void *from, size_t bytes) {}
INLINE void prefetch(const void *at, size_t bytes) {}
#endif

struct chunk {
    void *columns[MAX_COLUMNS]; /* where the tensors begin; NULL for state that is not kept */
    int64_t start, length;
    Py_ssize_t tensor;
    bool outgrows_cache;
};
#define COLUMN(type, index) (chunk->columns[index] ? (type *)chunk->columns[index] + chunk->start : NULL)

/* These two mirror Sizes and Update in _formulas/records.py. */
struct sizes {
    double peak, squares, entries, travel, metric, extent;
};
struct update {
    double bound, divisor, factor, weight_decay, step, weight, momentum, nesterov, lookahead, unit,
        forgetting, entry_limit;
};

INLINE float from_bfloat16(uint16_t half)
{
    union { uint32_t bits; float value; } number = {(uint32_t)half << 16};
    return number.value;
}

INLINE uint16_t to_bfloat16(float value)
{
    union { float value; uint32_t bits; } number = {value};
    uint32_t nearest_even = number.bits + 0x7FFF + ((number.bits >> 16) & 1);
    return (uint16_t)((value == value ? nearest_even : 0x7FC00000) >> 16);
}

#define KERNEL(name) name##_float32
#define PARAM float
#define REAL float
#define LOAD(entry) (entry)
#define STORE(value) (value)
#define ABS fabsf
#define SQRT sqrtf
#include "_native.c"

#define KERNEL(name) name##_float64
#define PARAM double
#define REAL double
#define LOAD(entry) (entry)
#define STORE(value) (value)
#define ABS fabs
#define SQRT sqrt
#include "_native.c"

#define KERNEL(name) name##_bfloat16
#define PARAM uint16_t
#define REAL float
#define LOAD from_bfloat16
#define STORE to_bfloat16
#define ABS fabsf
#define SQRT sqrtf
#include "_native.c"

/* Indexed by the codes in fused.py. */
enum { DTYPES = 3, RULES = 3 };
static void (*const MEASURES[DTYPES])(const struct chunk *, struct sizes *) = {
    measure_float32, measure_float64, measure_bfloat16};
static void (*const UPDATES[RULES][DTYPES])(const struct chunk *, const struct update *) = {
    {scale_float32, scale_float64, scale_bfloat16},
    {sgd_float32, sgd_float64, sgd_bfloat16},
    {sstm_float32, sstm_float64, sstm_bfloat16}};

struct work {
    struct chunk *chunks;
    Py_ssize_t count, tensors;
    int64_t entries;
};

static bool fail(const char *message)
{
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, message);
    return false;
}

static bool read_addresses(PyObject *columns, struct chunk *chunk)
{
    for (Py_ssize_t column = 0; column < PyList_Size(columns); column++) {
        PyObject *addresses = PyList_GetItem(columns, column);
        if (addresses == Py_None) continue;
        PyObject *address = PyList_GetItem(addresses, chunk->tensor);
        if (!address || !(chunk->columns[column] = PyLong_AsVoidPtr(address)))
            return fail("a tensor has no storage");
    }
    return true;
}

/* `columns` holds, for each column, a list of addresses or None. The caller frees the chunks. */
static bool cut_into_chunks(PyObject *lengths, PyObject *columns, struct work *work)
{
    *work = (struct work){NULL, 0, PyList_Size(lengths), 0};
    if (PyList_Size(columns) > MAX_COLUMNS) return fail("too many columns");
    for (Py_ssize_t tensor = 0; tensor < work->tensors; tensor++) {
        int64_t length = PyLong_AsLongLong(PyList_GetItem(lengths, tensor));
        if (length < 0) return fail("a length is negative");
        work->entries += length;
    }
    work->chunks = malloc((work->entries / CHUNK + work->tensors + 1) * sizeof(struct chunk));
    if (!work->chunks) return PyErr_NoMemory();
    for (Py_ssize_t tensor = 0; tensor < work->tensors; tensor++) {
        int64_t length = PyLong_AsLongLong(PyList_GetItem(lengths, tensor));
        struct chunk chunk = {.tensor = tensor, .outgrows_cache = work->entries > CACHE_ENTRIES};
        if (length > 0 && !read_addresses(columns, &chunk)) return false;
        for (; chunk.start < length; chunk.start += CHUNK) {
            chunk.length = length - chunk.start < CHUNK ? length - chunk.start : CHUNK;
            work->chunks[work->count++] = chunk;
        }
    }
    return true;
}

static void merge_sizes(struct sizes *total, const struct sizes *part)
{
    double peak = part->peak > total->peak ? part->peak : total->peak, unit = peak > 0 ? peak : 1;
    double old = total->peak / unit, added = part->peak / unit;
    total->peak = peak;
    total->squares = total->squares * old * old + part->squares * added * added;
    total->entries += part->entries;
    total->travel += part->travel;
    total->metric += part->metric;
    total->extent += part->extent;
}

static PyObject *list_sizes(const struct work *work, const struct sizes *parts, bool per_tensor)
{
    Py_ssize_t rows = per_tensor ? work->tensors : 1, next = 0;
    PyObject *list = PyList_New(rows);
    for (Py_ssize_t row = 0; list && row < rows; row++) {
        struct sizes sum = {0};
        while (next < work->count && (!per_tensor || work->chunks[next].tensor == row))
            merge_sizes(&sum, &parts[next++]);
        PyObject *tuple = Py_BuildValue("dddddd", sum.peak, sum.squares, sum.entries, sum.travel,
                                        sum.metric, sum.extent);
        if (tuple) PyList_SetItem(list, row, tuple);
        else Py_CLEAR(list);
    }
    return list;
}

/* The first chunk of a thread's share. Fixed shares find their data in the same core's cache. */
static Py_ssize_t share_start(const struct work *work, int share, int shares)
{
    Py_ssize_t index = 0;
    for (int64_t passed = 0; index < work->count && passed * shares < work->entries * share; index++)
        passed += work->chunks[index].length;
    return index;
}

/* Even a parallel region of one thread costs microseconds, so small work goes around it. */
#define FOR_EACH_CHUNK(statement)                                                                  \
    if (threads == 1 || work.count == 1 || work.entries < PARALLEL_FROM) {                         \
        for (Py_ssize_t i = 0; i < work.count; i++) statement;                                     \
    } else {                                                                                       \
        _Pragma("omp parallel for schedule(static) num_threads(threads)")                          \
        for (int share = 0; share < threads; share++) {                                            \
            Py_ssize_t end = share_start(&work, share + 1, threads);                               \
            for (Py_ssize_t i = share_start(&work, share, threads); i < end; i++) statement;       \
        }                                                                                          \
    }

static PyObject *measure(PyObject *module, PyObject *args)
{
    int dtype, per_tensor, threads;
    PyObject *lengths, *columns, *result = NULL;
    struct work work = {0};
    struct sizes *parts = NULL;
    if (!PyArg_ParseTuple(args, "iO!O!pi", &dtype, &PyList_Type, &lengths, &PyList_Type, &columns,
                          &per_tensor, &threads))
        return NULL;
    if (dtype < 0 || dtype >= DTYPES || threads < 1) fail("unknown dtype, or no threads");
    else if (cut_into_chunks(lengths, columns, &work)) {
        if (!(parts = malloc((work.count + 1) * sizeof *parts))) PyErr_NoMemory();
        else {
            Py_BEGIN_ALLOW_THREADS
            FOR_EACH_CHUNK(MEASURES[dtype](&work.chunks[i], &parts[i]))
            Py_END_ALLOW_THREADS
            result = list_sizes(&work, parts, per_tensor);
        }
    }
    free(parts);
    free(work.chunks);
    return result;
}

/* The caller frees the result. */
static struct update *read_updates(PyObject *list)
{
    struct update *updates = malloc((PyList_Size(list) + 1) * sizeof *updates);
    if (!updates) return (void *)PyErr_NoMemory();
    for (Py_ssize_t row = 0; row < PyList_Size(list); row++) {
        struct update *u = &updates[row];
        if (!PyArg_ParseTuple(PyList_GetItem(list, row), "dddddddddddd", &u->bound, &u->divisor,
                              &u->factor, &u->weight_decay, &u->step, &u->weight, &u->momentum,
                              &u->nesterov, &u->lookahead, &u->unit, &u->forgetting,
                              &u->entry_limit)) {
            free(updates);
            return NULL;
        }
    }
    return updates;
}

static PyObject *update(PyObject *module, PyObject *args)
{
    int rule, dtype, threads;
    PyObject *lengths, *columns, *rows;
    struct work work = {0};
    struct update *updates = NULL;
    if (!PyArg_ParseTuple(args, "iiO!O!O!i", &rule, &dtype, &PyList_Type, &lengths, &PyList_Type,
                          &columns, &PyList_Type, &rows, &threads))
        return NULL;
    bool shared = PyList_Size(rows) == 1;
    if (rule < 0 || rule >= RULES || dtype < 0 || dtype >= DTYPES || threads < 1)
        fail("unknown rule or dtype, or no threads");
    else if (!shared && PyList_Size(rows) != PyList_Size(lengths))
        fail("give one update, or one for each tensor");
    else if (cut_into_chunks(lengths, columns, &work) && (updates = read_updates(rows))) {
        Py_BEGIN_ALLOW_THREADS
        FOR_EACH_CHUNK(
            UPDATES[rule][dtype](&work.chunks[i], &updates[shared ? 0 : work.chunks[i].tensor]))
        Py_END_ALLOW_THREADS
    }
    free(updates);
    free(work.chunks);
    if (PyErr_Occurred()) return NULL;
    Py_RETURN_NONE;
}

static PyMethodDef FUNCTIONS[] = {
    {"measure", measure, METH_VARARGS, "measure(dtype, lengths, columns, per_tensor, threads)"},
    {"update", update, METH_VARARGS, "update(rule, dtype, lengths, columns, updates, threads)"},
    {NULL, NULL, 0, NULL}};

static struct PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, "_native", NULL, -1, FUNCTIONS};

PyMODINIT_FUNC PyInit__native(void) { return PyModule_Create(&MODULE); }

#endif
