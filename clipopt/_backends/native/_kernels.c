/* The fused CPU kernels: one pass to measure, one to update.
 *
 * The file uses no torch header, only addresses and lengths, which pointer_table.py has checked.
 * Work is cut into chunks of a fixed size and sums are taken in a fixed order, so results do not
 * depend on the number of threads or on the vector instructions in use.
 *
 * The first half holds the kernels. The file includes itself to compile them for each dtype.
 * Each kernel's columns and coefficients are listed by name in the second half.
 */
#ifdef KERNEL

/* PARAM is the type of parameters and gradients, REAL that of the state and the arithmetic. */

INLINE void KERNEL(sum_squares)(const PARAM *g, int64_t n, double scale, double *max_abs, double *sum)
{
    REAL maxima[LANES] = {0};
    double sums[LANES] = {0};
    /* One core reads memory faster from several places at once than from one. */
    int64_t span = n / (STREAMS * LANES) * LANES, whole = n - n % LANES;
#define ADD_SQUARE(lane, element)                                                                  \
    do {                                                                                           \
        REAL size = ABS(LOAD(element));                                                            \
        double scaled = sizeof(REAL) == sizeof(double) ? size * scale : size;                      \
        maxima[lane] = size > maxima[lane] ? size : maxima[lane];                                  \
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
    *max_abs = *sum = 0;
    for (int lane = 0; lane < LANES; lane++) {
        *max_abs = maxima[lane] > *max_abs ? maxima[lane] : *max_abs;
        *sum += sums[lane];
    }
}

INLINE void KERNEL(measure_distance)(const REAL *y, const REAL *origin, const REAL *moment,
                                     const uint32_t *packed, int64_t n, struct norms *norms)
{
    double distance_sq[LANES] = {0}, weight_sum[LANES] = {0}, y_norm_sq[LANES] = {0};
    double busy_distance_sq[LANES] = {0}, y_sum[LANES] = {0};
    for (int64_t i = 0; i < n; i += LANES) {
        int width = n - i < LANES ? (int)(n - i) : LANES;
        SIMD for (int lane = 0; lane < width; lane++) {
            double point = y[i + lane];
            double moved = packed ? lead_in(packed[i + lane]) : point - origin[i + lane];
            double weight = packed ? SQRT(moment_in(packed[i + lane]))
                            : moment ? SQRT(moment[i + lane]) : 1;
            distance_sq[lane] += weight * moved * moved;
            weight_sum[lane] += weight;
            busy_distance_sq[lane] += weight * weight * moved * moved;
            y_sum[lane] += point;
            y_norm_sq[lane] += point * point;
        }
    }
    for (int lane = 0; lane < LANES; lane++) {
        norms->distance_sq += distance_sq[lane];
        norms->weight_sum += weight_sum[lane];
        norms->busy_distance_sq += busy_distance_sq[lane];
        norms->y_sum += y_sum[lane];
        norms->y_norm_sq += y_norm_sq[lane];
    }
}

INLINE int KERNEL(count_nonzeros)(const PARAM *g, int64_t n)
{
    int count = 0;
    for (int64_t i = 0; i < n; i++) count += LOAD(g[i]) != 0;
    return count;
}

/* The chunk's part of the sketch of _methods/clipping.py. A plain tensor has no offsets. */
INLINE void KERNEL(sketch)(const struct chunk *chunk, const PARAM *g, struct norms *norms)
{
    const int64_t *offsets = chunk->columns[measure_sample_offsets];
    int64_t spacing = (chunk->tensor_length + SKETCH_SAMPLES - 1) / SKETCH_SAMPLES | 1;
    int64_t first = offsets ? 0 : (chunk->start + spacing - 1) / spacing;
    int64_t end = offsets ? SKETCH_SAMPLES : (chunk->start + chunk->length + spacing - 1) / spacing;
    double sums[4] = {0};
    for (int64_t j = first; j < end; j++) {
        int64_t i = (offsets ? offsets[j] : j * spacing) - chunk->start;
        double sign = 1 - 2.0 * ((j * j * SKETCH_HASH >> 31) & 1);
        if (i >= 0 && i < chunk->length) sums[j % 4] += sign * LOAD(g[i]);
    }
    norms->sketch_0 = sums[0], norms->sketch_1 = sums[1];
    norms->sketch_2 = sums[2], norms->sketch_3 = sums[3];
}

/* An idle tensor has no grad. The state is there only when distance is due. */
CLONES static void KERNEL(measure)(const struct chunk *chunk, bool sketches, struct norms *norms)
{
    const PARAM *g = COLUMN(PARAM, measure_grad);
    const REAL *y = COLUMN(REAL, measure_y), *origin = COLUMN(REAL, measure_distance_from);
    const REAL *moment = COLUMN(REAL, measure_second_moment);
    const uint32_t *packed = COLUMN(uint32_t, measure_packed);
    double max_abs = 0, sum = 0, scale = 1;
    if (g) KERNEL(sum_squares)(g, chunk->length, 1, &max_abs, &sum);
    /* Squares of floats always fit in a double. Squares of extreme doubles need a second try. */
    if (max_abs > 1e140 || (max_abs < 1e-140 && max_abs > 0)) {
        scale = max_abs > 1 ? 0x1p-600 : 0x1p600;
        KERNEL(sum_squares)(g, chunk->length, scale, &max_abs, &sum);
    }
    double unit = max_abs > 0 ? max_abs * scale : 1;
    *norms = (struct norms){
        .max_abs = max_abs, .scaled_sum_sq = sum / (unit * unit), .numel = (double)chunk->length};
    if (g && sketches) KERNEL(sketch)(chunk, g, norms);
    if (g && (packed || (origin && moment))) norms->nonzeros = KERNEL(count_nonzeros)(g, chunk->length);
    if (packed) KERNEL(measure_distance)(y, NULL, NULL, packed, chunk->length, norms);
    else if (origin && moment) KERNEL(measure_distance)(y, origin, moment, NULL, chunk->length, norms);
    else if (origin) KERNEL(measure_distance)(y, origin, NULL, NULL, chunk->length, norms);
}

struct KERNEL(clip) {
    REAL bound, first, second;
};

/* factor/divisor as two multipliers that REAL can hold. The first is a power of two, so exact. */
INLINE struct KERNEL(clip) KERNEL(prepare_clip)(double bound, double divisor, double factor)
{
    int exponent;
    frexp(divisor, &exponent);
    double first = ldexp(1, -exponent / 2), second = factor / (divisor * first);
    return (struct KERNEL(clip)){(REAL)bound, (REAL)first, (REAL)second};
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

CLONES static void KERNEL(scale)(const struct chunk *chunk, const void *coefficients)
{
    const struct scale *c = coefficients;
    PARAM *g = COLUMN(PARAM, scale_grad);
    if (c->bound == INFINITY && c->divisor == 1 && c->factor == 1) return;
    struct KERNEL(clip) clip = KERNEL(prepare_clip)(c->bound, c->divisor, c->factor);
    int64_t n = chunk->length;
    SIMD for (int64_t i = 0; i < n; i++) g[i] = STORE(KERNEL(clipped)(LOAD(g[i]), clip));
}

/* The value that a parameter would hold. */
INLINE REAL KERNEL(rounded)(REAL value) { return LOAD(STORE(value)); }

/* is_jump of _methods/edits.py. */
INLINE bool KERNEL(is_jump)(REAL param, REAL grad, REAL x, REAL averaged, REAL tolerance)
{
    REAL low = x < averaged ? x : averaged, high = x < averaged ? averaged : x;
    return (param < low - tolerance) | (param > high + tolerance) | ((param == 0) & (grad == 0));
}

/* SGD.adopt_edits, for n elements from `start`. */
INLINE void KERNEL(sgd_adopt_edits)(const struct chunk *chunk, const struct sgd *c, int64_t start,
                                    int64_t n, bool averages)
{
    const PARAM *param = COLUMN(PARAM, sgd_param) + start, *g = COLUMN(PARAM, sgd_grad) + start;
    REAL *x = COLUMN(REAL, sgd_x) + start;
    REAL *offset = averages ? COLUMN(REAL, sgd_mean_offset) + start : NULL;
    REAL tolerance = (REAL)c->edit_tolerance;
    int differs = 0;
    SIMD_ANY(differs) for (int64_t i = 0; i < n; i++)
        differs |= LOAD(param[i]) != KERNEL(rounded)(x[i]);
    if (!differs) return;
    SIMD for (int64_t i = 0; i < n; i++) {
        REAL value = LOAD(param[i]), written = KERNEL(rounded)(x[i]);
        bool edited = (value < written) | (value > written);
        if (averages) {
            REAL mean = x[i] + offset[i];
            bool on_mean = ABS(value - mean) <= (ABS(offset[i]) + ABS(x[i])) * EPSILON;
            bool restarts = on_mean | KERNEL(is_jump)(value, LOAD(g[i]), x[i], mean, tolerance);
            offset[i] = !edited ? offset[i] : restarts ? 0 : offset[i] - (value - x[i]);
        }
        x[i] = edited ? value : x[i];
    }
}

/* SGD.update. Constant flags make a loop for each case. */
INLINE void KERNEL(sgd_loop)(const struct chunk *chunk, const struct sgd *c, bool has_momentum,
                             bool keeps_x, bool averages)
{
    const PARAM *g = COLUMN(PARAM, sgd_grad);
    PARAM *param = COLUMN(PARAM, sgd_param);
    REAL *buffer = COLUMN(REAL, sgd_momentum_buffer), *kept = COLUMN(REAL, sgd_x);
    REAL *offset = COLUMN(REAL, sgd_mean_offset);
    struct KERNEL(clip) clip = KERNEL(prepare_clip)(c->bound, c->divisor, c->factor);
    REAL decay = (REAL)c->weight_decay, lr = (REAL)c->lr;
    REAL momentum = (REAL)c->momentum, weight = (REAL)c->weight;
    bool decays = decay != 0, nesterov = c->nesterov != 0;
    int64_t length = chunk->length, block = keeps_x ? BLOCK : length;
    for (int64_t start = 0; start < length; start += block) {
        int64_t end = length - start < block ? length : start + block;
        if (keeps_x) KERNEL(sgd_adopt_edits)(chunk, c, start, end - start, averages);
        SIMD for (int64_t i = start; i < end; i++) {
            REAL x = keeps_x ? kept[i] : LOAD(param[i]);
            REAL direction = KERNEL(clipped)(LOAD(g[i]), clip);
            if (decays) direction += decay * x;
            if (has_momentum) {
                REAL v = buffer[i] = momentum * buffer[i] + direction;
                direction = nesterov ? direction + momentum * v : v;
            }
            REAL moved = x - lr * direction;
            if (averages) offset[i] += (x - moved) - weight * offset[i];
            if (keeps_x) kept[i] = moved;
            param[i] = STORE(moved);
        }
    }
}

CLONES static void KERNEL(sgd)(const struct chunk *chunk, const void *c)
{
    bool has_momentum = chunk->columns[sgd_momentum_buffer], keeps_x = chunk->columns[sgd_x];
    bool averages = chunk->columns[sgd_mean_offset];
    if (has_momentum && averages) KERNEL(sgd_loop)(chunk, c, true, true, true);
    else if (has_momentum && keeps_x) KERNEL(sgd_loop)(chunk, c, true, true, false);
    else if (has_momentum) KERNEL(sgd_loop)(chunk, c, true, false, false);
    else if (averages) KERNEL(sgd_loop)(chunk, c, false, true, true);
    else if (keeps_x) KERNEL(sgd_loop)(chunk, c, false, true, false);
    else KERNEL(sgd_loop)(chunk, c, false, false, false);
}

/* SSTM.adopt_edits, for n elements from `start`, at which z begins. */
INLINE void KERNEL(sstm_adopt_edits)(const struct chunk *chunk, const struct sstm *c, int64_t start,
                                     int64_t n, REAL *z, bool has_origin)
{
    const PARAM *param = COLUMN(PARAM, sstm_param) + start, *g = COLUMN(PARAM, sstm_grad) + start;
    REAL *y = COLUMN(REAL, sstm_y) + start;
    REAL *origin = has_origin ? COLUMN(REAL, sstm_origin) + start : NULL;
    REAL weight = (REAL)c->last_weight, lookahead = (REAL)c->last_lookahead;
    REAL tolerance = (REAL)c->edit_tolerance, z_share = weight + lookahead - weight * lookahead;
    SIMD for (int64_t i = 0; i < n; i++) {
        REAL value = LOAD(param[i]), x = y[i] + lookahead * (z[i] - y[i]);
        REAL slack = (ABS(x) + ABS(y[i])) * (3 * EPSILON / 2);
        bool edited = (value < KERNEL(rounded)(x - slack)) | (value > KERNEL(rounded)(x + slack));
        REAL change = edited ? value - x : 0;
        REAL z_change = change / z_share, new_y = y[i] + weight * z_change;
        bool held = (ABS(value - new_y) <= (ABS(y[i]) + ABS(z[i])) * (4 * EPSILON))
                    | (value == KERNEL(rounded)(y[i]));
        bool jumps = KERNEL(is_jump)(value, LOAD(g[i]), x, y[i], tolerance);
        bool restarts = edited & (held | jumps);
        if (has_origin) origin[i] += jumps ? change : 0;
        y[i] = restarts ? value : new_y;
        z[i] = restarts ? value : z[i] + z_change;
    }
}

/* SSTM.update, a block at a time, so that looking for edits costs no pass over memory. */
INLINE void KERNEL(sstm_loop)(const struct chunk *chunk, const struct sstm *c, bool decays,
                              bool preconditions, bool limits, bool packs)
{
    struct KERNEL(clip) clip = KERNEL(prepare_clip)(c->bound, c->divisor, c->factor);
    REAL decay = (REAL)c->weight_decay, step_size = (REAL)c->step_size, weight = (REAL)c->weight;
    REAL shrinkage = (REAL)c->shrinkage, moment_floor = (REAL)c->moment_floor;
    REAL lookahead = (REAL)c->lookahead, last_lookahead = (REAL)c->last_lookahead;
    REAL per_typical = (REAL)(1 / c->typical_grad_norm), share = (REAL)c->one_minus_beta2;
    REAL element_limit = (REAL)(c->element_limit * c->typical_grad_norm);
    uint32_t dither = (uint32_t)c->rounding_step * GOLDEN_STRIDE & 0xFFFF;
    const PARAM *g = COLUMN(PARAM, sstm_grad);
    PARAM *param = COLUMN(PARAM, sstm_param);
    REAL *y = COLUMN(REAL, sstm_y), *whole_z = COLUMN(REAL, sstm_z);
    REAL *moments = COLUMN(REAL, sstm_second_moment), unpacked_z[PACKED_BLOCK];
    uint32_t *words = COLUMN(uint32_t, sstm_packed);
    /* With packing, arithmetic and not memory sets the pace, and prefetching only adds to it. */
    int64_t block = packs ? PACKED_BLOCK : BLOCK;
    for (int64_t start = 0, length = chunk->length; start < length; start += block) {
        int64_t end = length - start < block ? length : start + block;
        REAL *z = packs ? unpacked_z : whole_z + start; /* indexed from the block's start */
        if (!packs) {
            prefetch(g + start, BLOCK * sizeof(PARAM));
            prefetch(param + start, BLOCK * sizeof(PARAM));
            prefetch(y + start, BLOCK * sizeof(REAL));
            prefetch(z, BLOCK * sizeof(REAL));
            if (preconditions) prefetch(moments + start, BLOCK * sizeof(REAL));
        }
        int differs = 0;
        SIMD_ANY(differs) for (int64_t i = start; i < end; i++) {
            if (packs) z[i - start] = y[i] + lead_in(words[i]);
            differs |= LOAD(param[i]) != KERNEL(rounded)(y[i] + last_lookahead * (z[i - start] - y[i]));
        }
        if (differs && !packs && chunk->columns[sstm_origin])
            KERNEL(sstm_adopt_edits)(chunk, c, start, end - start, z, true);
        else if (differs) KERNEL(sstm_adopt_edits)(chunk, c, start, end - start, z, false);
        SIMD for (int64_t i = start; i < end; i++) {
            REAL gradient = decays ? LOAD(g[i]) + decay * LOAD(param[i]) : LOAD(g[i]);
            /* AutoSSTM never clips by value. */
            REAL direction = packs ? gradient * clip.first * clip.second : KERNEL(clipped)(gradient, clip);
            REAL moment = packs ? moment_in(words[i]) : preconditions ? moments[i] : 1;
            if (limits) direction = KERNEL(clamped)(direction, SQRT(moment) * element_limit);
            REAL move = step_size * direction;
            if (preconditions) {
                REAL relative = direction * per_typical;
                moment = share * (relative * relative + moment_floor) + (1 - share) * moment;
                move /= SQRT(moment);
            }
            if (decays) move += shrinkage * z[i - start];
            REAL new_z = z[i - start] - move, new_y = y[i] + weight * (new_z - y[i]);
            if (packs) new_z = new_y + lead_in(words[i] = pack(new_z - new_y, moment, dither));
            else z[i - start] = new_z;
            if (preconditions && !packs) moments[i] = moment;
            y[i] = new_y;
            param[i] = STORE(new_y + lookahead * (new_z - new_y));
        }
    }
}

CLONES static void KERNEL(sstm)(const struct chunk *chunk, const void *coefficients)
{
    const struct sstm *c = coefficients;
    bool decays = c->weight_decay != 0 || c->shrinkage != 0;
    bool packs = sizeof(REAL) == sizeof(float) && chunk->columns[sstm_packed];
    bool preconditions = packs || chunk->columns[sstm_second_moment];
    /* The limit costs a second square root, and AutoSSTM seldom sets one. */
    bool limits = preconditions && c->element_limit < INFINITY;
    if (packs && limits) KERNEL(sstm_loop)(chunk, c, true, true, true, true);
    else if (packs && decays) KERNEL(sstm_loop)(chunk, c, true, true, false, true);
    else if (packs) KERNEL(sstm_loop)(chunk, c, false, true, false, true);
    else if (decays && limits) KERNEL(sstm_loop)(chunk, c, true, true, true, false);
    else if (decays && preconditions) KERNEL(sstm_loop)(chunk, c, true, true, false, false);
    else if (decays) KERNEL(sstm_loop)(chunk, c, true, false, false, false);
    else if (limits) KERNEL(sstm_loop)(chunk, c, false, true, true, false);
    else if (preconditions) KERNEL(sstm_loop)(chunk, c, false, true, false, false);
    else KERNEL(sstm_loop)(chunk, c, false, false, false, false);
}

#undef KERNEL
#undef PARAM
#undef REAL
#undef EPSILON
#undef LOAD
#undef STORE
#undef ABS
#undef SQRT

#else /* The second half: the names, the work list, the threads and the Python module. */

#include <Python.h>
#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The module exports these names, and Python passes columns and coefficients in their order. */
#define NORM_FIELDS(X)                                                                             \
    X(max_abs) X(scaled_sum_sq) X(numel) X(distance_sq) X(weight_sum) X(busy_distance_sq)          \
    X(y_sum) X(y_norm_sq) X(nonzeros)                                                              \
    X(sketch_0) X(sketch_1) X(sketch_2) X(sketch_3) X(late_tensors)
#define measure_COLUMNS(X, k)                                                                      \
    X(k, grad) X(k, y) X(k, distance_from) X(k, second_moment) X(k, packed) X(k, sample_offsets)

#define UPDATE_KERNELS(X) X(scale) X(sgd) X(sstm)
#define scale_COLUMNS(X, k) X(k, grad)
/* Every kernel's coefficients begin with these, and so with apply_update. */
#define scale_COEFFICIENTS(X) X(apply_update) X(bound) X(divisor) X(factor)
#define sgd_COLUMNS(X, k) X(k, grad) X(k, param) X(k, momentum_buffer) X(k, x) X(k, mean_offset)
#define sgd_COEFFICIENTS(X)                                                                        \
    scale_COEFFICIENTS(X) X(lr) X(momentum) X(nesterov) X(weight_decay) X(weight) X(edit_tolerance)
#define sstm_COLUMNS(X, k)                                                                         \
    X(k, grad) X(k, param) X(k, y) X(k, z) X(k, origin) X(k, second_moment) X(k, packed)
#define sstm_COEFFICIENTS(X)                                                                       \
    scale_COEFFICIENTS(X) X(weight_decay) X(shrinkage) X(step_size) X(weight) X(lookahead)         \
    X(typical_grad_norm) X(one_minus_beta2) X(element_limit) X(moment_floor) X(rounding_step)      \
    X(last_weight) X(last_lookahead) X(edit_tolerance)

#define AS_FIELD(name) double name;
#define AS_INDEX(kernel, name) kernel##_##name,
#define DECLARE(kernel)                                                                            \
    struct kernel { kernel##_COEFFICIENTS(AS_FIELD) };                                             \
    enum { kernel##_COLUMNS(AS_INDEX, kernel) };
UPDATE_KERNELS(DECLARE)
struct norms { NORM_FIELDS(AS_FIELD) };
enum { measure_COLUMNS(AS_INDEX, measure) };

#define CHUNK 65536
#define PARALLEL_FROM 32768 /* elements; below it, waking a thread costs more than it saves */
#define LANES 32
#define STREAMS 4
#define BLOCK 64
#define PACKED_BLOCK 128
#define PREFETCH_BYTES 2048
#define MAX_COLUMNS 7
#define SKETCH_SAMPLES 512
#define SKETCH_HASH 2654435761

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define CLONES __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__GLIBC__)
#define CLONES __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define CLONES
#endif

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#define PRAGMA(text) _Pragma(#text)
#define SIMD PRAGMA(omp simd)
#define SIMD_ANY(flag) PRAGMA(omp simd reduction(| : flag))
#else
#define INLINE static inline
#define SIMD
#define SIMD_ANY(flag)
#endif

#ifdef __SSE2__
#include <emmintrin.h>
INLINE void prefetch(const void *address, size_t bytes)
{
    for (size_t line = 0; line < bytes; line += 64)
        _mm_prefetch((const char *)((uintptr_t)address + PREFETCH_BYTES + line), _MM_HINT_T1);
}
#else
INLINE void prefetch(const void *address, size_t bytes) {}
#endif

struct chunk {
    void *columns[MAX_COLUMNS]; /* where the tensors begin; NULL for state that is not kept */
    int64_t start, length, tensor_length;
    Py_ssize_t tensor;
};
#define COLUMN(type, index) (chunk->columns[index] ? (type *)chunk->columns[index] + chunk->start : NULL)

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

/* The words of _methods/packing.py. */
#define MOMENT_MASK 0x3FFF
#define MOMENT_OFFSET (32 << 7)
#define GOLDEN_STRIDE 40503u

INLINE float as_float(uint32_t bits) { return (union { uint32_t bits; float value; }){bits}.value; }
INLINE uint32_t as_bits(float value) { return (union { float value; uint32_t bits; }){value}.bits; }
INLINE float lead_in(uint32_t word) { return as_float(word & ~MOMENT_MASK); }
INLINE float moment_in(uint32_t word) { return as_float(((word & MOMENT_MASK) + MOMENT_OFFSET) << 16); }

INLINE uint32_t pack(float lead, float moment, uint32_t dither)
{
    int32_t code = (int32_t)((as_bits(moment) + dither) >> 16) - MOMENT_OFFSET;
    code = code < 0 ? 0 : code > MOMENT_MASK ? MOMENT_MASK : code;
    return ((as_bits(lead) + (dither >> 2)) & ~MOMENT_MASK) | (uint32_t)code;
}

#define KERNEL(name) name##_float32
#define PARAM float
#define REAL float
#define EPSILON FLT_EPSILON
#define LOAD(element) (element)
#define STORE(value) (value)
#define ABS fabsf
#define SQRT sqrtf
#include "_kernels.c"

#define KERNEL(name) name##_float64
#define PARAM double
#define REAL double
#define EPSILON DBL_EPSILON
#define LOAD(element) (element)
#define STORE(value) (value)
#define ABS fabs
#define SQRT sqrt
#include "_kernels.c"

#define KERNEL(name) name##_bfloat16
#define PARAM uint16_t
#define REAL float
#define EPSILON FLT_EPSILON
#define LOAD from_bfloat16
#define STORE to_bfloat16
#define ABS fabsf
#define SQRT sqrtf
#include "_kernels.c"

enum { DTYPES = 3 };
#define DTYPE_NAMES "float32 float64 bfloat16"
#define FOR_EACH_DTYPE(name) {name##_float32, name##_float64, name##_bfloat16}
static void (*const MEASURES[DTYPES])(const struct chunk *, bool, struct norms *) =
    FOR_EACH_DTYPE(measure);

#define AS_WORD(name) #name " "
#define AS_COLUMN_WORD(kernel, name) #name " "
#define DESCRIBE(kernel)                                                                           \
    {#kernel, kernel##_COLUMNS(AS_COLUMN_WORD, kernel), kernel##_COEFFICIENTS(AS_WORD),            \
     sizeof(struct kernel) / sizeof(double), FOR_EACH_DTYPE(kernel)},
static const struct kernel {
    const char *name, *columns, *coefficients;
    Py_ssize_t width; /* the number of coefficients */
    void (*run[DTYPES])(const struct chunk *, const void *);
} KERNELS[] = {UPDATE_KERNELS(DESCRIBE){NULL}};

struct work {
    struct chunk *chunks;
    Py_ssize_t count, tensors;
    int64_t numel;
};

static bool fail(const char *message)
{
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, message);
    return false;
}

#include "_evaluate.c"

/* Only the columns whose bits are set in `optional` may hold an address of 0. */
static bool read_addresses(PyObject *columns, unsigned optional, struct chunk *chunk)
{
    for (Py_ssize_t column = 0; column < PyList_Size(columns); column++) {
        PyObject *addresses = PyList_GetItem(columns, column);
        if (addresses == Py_None) continue;
        PyObject *address = PyList_GetItem(addresses, chunk->tensor);
        if (address) chunk->columns[column] = PyLong_AsVoidPtr(address);
        if (PyErr_Occurred()) return false;
        if (!chunk->columns[column] && !(optional >> column & 1))
            return fail("a tensor has no storage");
    }
    return true;
}

/* `columns` holds, for each column, a list of addresses or None. Given `wanted`, a tensor is left
 * out if wanted[tensor * stride] is 0. The caller frees the chunks. */
static bool cut_into_chunks(PyObject *lengths, PyObject *columns, unsigned optional,
                            const double *wanted, Py_ssize_t stride, struct work *work)
{
    *work = (struct work){NULL, 0, PyList_Size(lengths), 0};
    if (PyList_Size(columns) > MAX_COLUMNS) return fail("too many columns");
    for (Py_ssize_t tensor = 0; tensor < work->tensors; tensor++) {
        int64_t length = PyLong_AsLongLong(PyList_GetItem(lengths, tensor));
        if (length < 0) return fail("a length is negative");
        if (!wanted || wanted[tensor * stride]) work->numel += length;
    }
    work->chunks = malloc((work->numel / CHUNK + work->tensors + 1) * sizeof(struct chunk));
    if (!work->chunks) return PyErr_NoMemory();
    for (Py_ssize_t tensor = 0; tensor < work->tensors; tensor++) {
        if (wanted && !wanted[tensor * stride]) continue;
        int64_t length = PyLong_AsLongLong(PyList_GetItem(lengths, tensor));
        struct chunk chunk = {.tensor = tensor, .tensor_length = length};
        if (length > 0 && !read_addresses(columns, optional, &chunk)) return false;
        for (; chunk.start < length; chunk.start += CHUNK) {
            chunk.length = length - chunk.start < CHUNK ? length - chunk.start : CHUNK;
            work->chunks[work->count++] = chunk;
        }
    }
    return true;
}

/* Returns `count` rows of `width` numbers, from row `first` of a bytearray. */
static void *rows_in(PyObject *table, Py_ssize_t first, Py_ssize_t count, Py_ssize_t width)
{
    Py_ssize_t bytes = width * (Py_ssize_t)sizeof(double);
    if (first >= 0 && width > 0 && (first + count) * bytes <= PyByteArray_Size(table))
        return PyByteArray_AsString(table) + first * bytes;
    fail("the rows lie outside their table");
    return NULL;
}

#define NORM_WIDTH ((Py_ssize_t)(sizeof(struct norms) / sizeof(double)))

/* Takes the norms of two sets of elements together; see Norms in _methods/clipping.py. */
static struct norms merge_norms(struct norms total, const struct norms *part)
{
    double max_abs = part->max_abs > total.max_abs ? part->max_abs : total.max_abs;
    double unit = max_abs > 0 ? max_abs : 1;
    double old = total.max_abs / unit, added = part->max_abs / unit;
    double scaled_sum_sq = total.scaled_sum_sq * old * old + part->scaled_sum_sq * added * added;
#define ADD_FIELD(name) total.name += part->name;
    NORM_FIELDS(ADD_FIELD)
    total.max_abs = max_abs;
    total.scaled_sum_sq = scaled_sum_sq;
    return total;
}

/* The first chunk of a thread's share. Fixed shares find their data in the same core's cache. */
static Py_ssize_t share_start(const struct work *work, int share, int shares)
{
    Py_ssize_t index = 0;
    for (int64_t passed = 0; index < work->count && passed * shares < work->numel * share; index++)
        passed += work->chunks[index].length;
    return index;
}

/* Even a parallel region of one thread costs microseconds, so small work goes around it. */
#define FOR_EACH_CHUNK(statement)                                                                  \
    if (threads == 1 || work.count == 1 || work.numel < PARALLEL_FROM) {                           \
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
    int dtype, per_tensor, sketches, threads;
    Py_ssize_t first;
    PyObject *lengths, *columns, *table;
    struct work work = {0};
    struct norms *parts = NULL, *rows;
    if (!PyArg_ParseTuple(args, "iO!O!ppYni", &dtype, &PyList_Type, &lengths, &PyList_Type, &columns,
                          &per_tensor, &sketches, &table, &first, &threads))
        return NULL;
    Py_ssize_t count = per_tensor ? PyList_Size(lengths) : 1;
    unsigned optional = 1 << measure_grad | 1 << measure_sample_offsets;
    if (dtype < 0 || dtype >= DTYPES || threads < 1) fail("unknown dtype, or no threads");
    else if ((rows = rows_in(table, first, count, NORM_WIDTH))
             && cut_into_chunks(lengths, columns, optional, NULL, 0, &work)) {
        if (!(parts = malloc((work.count + 1) * sizeof *parts))) PyErr_NoMemory();
        else {
            Py_BEGIN_ALLOW_THREADS
            FOR_EACH_CHUNK(MEASURES[dtype](&work.chunks[i], sketches, &parts[i]))
            Py_END_ALLOW_THREADS
            memset(rows, 0, count * sizeof *rows);
            for (Py_ssize_t i = 0; i < work.count; i++) {
                struct norms *row = rows + (per_tensor ? work.chunks[i].tensor : 0);
                *row = merge_norms(*row, &parts[i]);
            }
        }
    }
    free(parts);
    free(work.chunks);
    if (PyErr_Occurred()) return NULL;
    Py_RETURN_NONE;
}

static PyObject *add_up(PyObject *module, PyObject *args)
{
    PyObject *table;
    Py_ssize_t count;
    struct norms total = {0}, *rows;
    if (!PyArg_ParseTuple(args, "Yn", &table, &count)) return NULL;
    if (count < 0) return fail("the count is negative"), NULL;
    if (!(rows = rows_in(table, 0, count + 1, NORM_WIDTH))) return NULL;
    for (Py_ssize_t row = 0; row < count; row++) total = merge_norms(total, &rows[row]);
    rows[count] = total;
    Py_RETURN_NONE;
}

static PyObject *update(PyObject *module, PyObject *args)
{
    const char *name;
    int dtype, threads;
    Py_ssize_t first, width;
    PyObject *lengths, *columns, *table;
    struct work work = {0};
    const double *rows;
    if (!PyArg_ParseTuple(args, "siO!O!Ynni", &name, &dtype, &PyList_Type, &lengths, &PyList_Type,
                          &columns, &table, &first, &width, &threads))
        return NULL;
    const struct kernel *kernel = KERNELS;
    while (kernel->name && strcmp(kernel->name, name)) kernel++;
    if (!kernel->name || dtype < 0 || dtype >= DTYPES || threads < 1 || width < kernel->width)
        fail("unknown kernel or dtype, no threads, or too few coefficients");
    else if ((rows = rows_in(table, first, PyList_Size(lengths), width))
             && cut_into_chunks(lengths, columns, 0, rows, width, &work)) {
        Py_BEGIN_ALLOW_THREADS
        FOR_EACH_CHUNK(kernel->run[dtype](&work.chunks[i], rows + width * work.chunks[i].tensor))
        Py_END_ALLOW_THREADS
    }
    free(work.chunks);
    if (PyErr_Occurred()) return NULL;
    Py_RETURN_NONE;
}

/* Takes over the value, which may be NULL after an error. */
static bool put(PyObject *dict, const char *key, PyObject *value)
{
    bool done = value && PyDict_SetItemString(dict, key, value) == 0;
    Py_XDECREF(value);
    return done;
}

static PyObject *split_words(const char *text)
{
    PyObject *string = PyUnicode_FromString(text);
    PyObject *words = string ? PyUnicode_Split(string, NULL, -1) : NULL;
    Py_XDECREF(string);
    return words;
}

static bool export_names(PyObject *names)
{
    if (!(put(names, "DTYPES", split_words(DTYPE_NAMES))
          && put(names, "OPERATIONS", split_words(OPERATIONS(AS_WORD)))
          && put(names, "NORM_FIELDS", split_words(NORM_FIELDS(AS_WORD)))
          && put(names, "MEASURE_COLUMNS", split_words(measure_COLUMNS(AS_COLUMN_WORD, measure)))
          && put(names, "GOLDEN_STRIDE", PyLong_FromLongLong(GOLDEN_STRIDE))
          && put(names, "SKETCH_SAMPLES", PyLong_FromLongLong(SKETCH_SAMPLES))
          && put(names, "SKETCH_HASH", PyLong_FromLongLong(SKETCH_HASH))
          && put(names, "COLUMNS", PyDict_New()) && put(names, "COEFFICIENTS", PyDict_New())))
        return false;
    PyObject *columns = PyDict_GetItemString(names, "COLUMNS");
    PyObject *coefficients = PyDict_GetItemString(names, "COEFFICIENTS");
    for (const struct kernel *kernel = KERNELS; kernel->name; kernel++)
        if (!put(columns, kernel->name, split_words(kernel->columns))
            || !put(coefficients, kernel->name, split_words(kernel->coefficients)))
            return false;
    return true;
}

static PyMethodDef FUNCTIONS[] = {
    {"measure", measure, METH_VARARGS,
     "measure(dtype, lengths, columns, per_tensor, sketches, table, first_row, threads)"},
    {"add_up", add_up, METH_VARARGS, "add_up(table, count): merge the rows into one after them"},
    {"evaluate", evaluate, METH_VARARGS, "evaluate(code, constants, registers, counts, tables)"},
    {"update", update, METH_VARARGS,
     "update(kernel, dtype, lengths, columns, table, first_row, width, threads)"},
    {NULL, NULL, 0, NULL}};

static struct PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, "_kernels", NULL, -1, FUNCTIONS};

PyMODINIT_FUNC PyInit__kernels(void)
{
    PyObject *module = PyModule_Create(&MODULE);
    if (module && !export_names(PyModule_GetDict(module))) Py_CLEAR(module);
#ifdef Py_GIL_DISABLED /* The module has no state, and each call has its own lists. */
    if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}

#endif
