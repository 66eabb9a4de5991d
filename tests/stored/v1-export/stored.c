/* stored: a model learned from data. Written by `streamflow export`; see stored.h.
 *
 * The regressor holds each input's last 2 samples.
 * A baseline maps it to an estimate, the direct filter bounds what that leaves, and a monitor decides on trust.
 */
#include "stored.h"

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "A missing sample is a NAN, so compile this file without -ffast-math and -ffinite-math-only."
#endif

#ifdef __clang__ /* not every model needs every helper below */
#pragma clang diagnostic ignored "-Wunused-function"
#endif

/* Short loops of a fixed length cost half as much when they are unrolled. Other compilers see plain loops. */
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__clang__) && !defined(__OPTIMIZE_SIZE__)
#pragma GCC optimize("fp-contract=fast")
#define UNROLLED _Pragma("GCC unroll 8")
#define FOURFOLD _Pragma("GCC unroll 4")
#elif defined(__clang__) && !defined(__OPTIMIZE_SIZE__)
#pragma clang diagnostic ignored "-Wpass-failed"
#define UNROLLED _Pragma("unroll")
#define FOURFOLD _Pragma("unroll 4")
#else
#define UNROLLED
#define FOURFOLD
#endif

typedef stored_state State;

/* The library's fabsf and sqrtf are calls in a freestanding build. Rounding may leave a variance just below 0. */
#if defined(__GNUC__) && defined(__ARM_FEATURE_FMA) && defined(__thumb2__) && !defined(STORED_PLAIN_C)
#define CORTEX_M
static inline float magnitude(float x) { return __builtin_fabsf(x); }
static inline float root(float x) { __asm__("vsqrt.f32 %0, %1" : "=t"(x) : "t"(magnitude(x))); return x; }
#else
static inline float magnitude(float x) { return fabsf(x); }
static inline float root(float x) { return sqrtf(fabsf(x)); }
#endif
static inline int is_finite(float x) { return magnitude(x) < INFINITY; }
static inline int is_nan(float x) { return x != x; }

/* Both give b if a is NAN. The library's fminf and fmaxf are calls on most microcontrollers. */
static inline float smaller(float a, float b) { return a < b ? a : b; }
static inline float larger(float a, float b) { return a > b ? a : b; }
static inline float clipped(float x, float low, float high) { return smaller(larger(x, low), high); }
static inline float squared(float x) { return x * x; }

typedef struct {
    float estimate, lower, upper;
} Bounded;
enum { INPUTS = STORED_INPUTS, LAGS = 2, SECTIONS = 0, BLOCK = 8 };

/* Samples in a row that must be there before an estimate is trusted. */
#define MEMORY 2L

/* Inputs are held as differences from these, which keeps their small changes in a float. */
static const float centres[1] = {0.009753644f};
/* The least and the most of each input that is trusted, less its centre. */
static const float ranges[1][2] = {
    {-1.1047183f, 1.0851079f},
};

/* sum += weights*x for BLOCK rows. The weights lie a column at a time, and `size` is a multiple of 4. */
#ifdef CORTEX_M

/* A Cortex-M loads eight floats with one instruction, which compilers leave unused. That halves the work. */
#define ADD_COLUMN(x) \
    "vldmia %0!, {s8-s15}\n\t" \
    "vfma.f32 s0, s8, " x "\n\tvfma.f32 s1, s9, " x "\n\tvfma.f32 s2, s10, " x "\n\tvfma.f32 s3, s11, " x "\n\t" \
    "vfma.f32 s4, s12, " x "\n\tvfma.f32 s5, s13, " x "\n\tvfma.f32 s6, s14, " x "\n\tvfma.f32 s7, s15, " x "\n\t"

static inline void add_block(const float *weights, const float *x, int size, float *sum)
{
    __asm__ volatile("vldmia %3, {s0-s7}\n"
                     "1:\tvldmia %1!, {s16-s19}\n\t"
                     ADD_COLUMN("s16") ADD_COLUMN("s17") ADD_COLUMN("s18") ADD_COLUMN("s19")
                     "subs %2, %2, #4\n\tbne 1b\n\t"
                     "vstmia %3, {s0-s7}"
                     : "+&r"(weights), "+&r"(x), "+&r"(size)
                     : "r"(sum)
                     : "cc", "memory", "s0", "s1", "s2", "s3", "s4", "s5", "s6", "s7", "s8", "s9", "s10", "s11", "s12",
                       "s13", "s14", "s15", "s16", "s17", "s18", "s19");
}

#else

static inline void add_block(const float *weights, const float *x, int size, float *sum)
{
    float own[BLOCK] = {0.0f};
    FOURFOLD for (int j = 0; j < size; j++, weights += BLOCK)
        UNROLLED for (int i = 0; i < BLOCK; i++)
            own[i] += weights[i] * x[j];
    UNROLLED for (int i = 0; i < BLOCK; i++)
        sum[i] += own[i];
}

#endif

/* sums = biases + weights*x, for so many blocks of rows. The biases may be left out. */
static void multiply(const float *weights, const float *biases, int blocks, const float *x, int size, float *sums)
{
    for (int b = 0; b < blocks; b++, weights += BLOCK * size, sums += BLOCK) {
        UNROLLED for (int i = 0; i < BLOCK; i++)
            sums[i] = biases ? biases[b * BLOCK + i] : 0.0f;
        add_block(weights, x, size, sums);
    }
}

static inline void copy(const float *from, int size, float *to)
{
    FOURFOLD for (int j = 0; j < size; j++)
        to[j] = from[j];
}
/* A linear term, sums[0], and a network of soft ramps. A unit is its outer weight, the middle of its span in
 * training, and one over that span. As the units leave their spans the network fades, and `share` falls from 1. */
static float respond(const float *sums, const float (*units)[3], int count, float *share)
{
    float total = 0.0f, excess = 0.0f;
    FOURFOLD for (int h = 0; h < count; h++) {
        const float a = sums[1 + h], beyond = magnitude(a - units[h][1]) * units[h][2] - 0.5f;
        total += units[h][0] * (a + root(a * a + 1.0f));
        excess += squared(beyond + magnitude(beyond));
    }
    *share = 1.0f / (1.0f + squared(excess / (0.0064f * (float)count)));
    return sums[0] + 0.5f * *share * total;
}
/* Move the inputs into the regressor, and count for how long they have been there and in range. */
static void take_in(State *state, const float *inputs)
{
    if (state->unbroken < MEMORY)
        state->unbroken++;
    if (state->in_range < LAGS)
        state->in_range++;
    for (int c = 0; c < INPUTS; c++) {
        float *window = state->regressor[c];
        const float x = inputs[c] - centres[c];
        float newer = is_finite(x) ? x : NAN;
        UNROLLED for (int j = 0; j < LAGS; j++) {
            const float older = window[j];
            window[j] = newer;
            newer = older;
        }
        if (!is_finite(x))
            state->unbroken = 0;
        if (x < ranges[c][0] || x > ranges[c][1])
            state->in_range = 0;
    }
}

/* ---- The monitor: are the inputs like those of training? ---- */
/* The weights of the monitor. */
static const float monitor_weights[32] = {
    0.9507331f, -0.9464534f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.9464534f, 0.9507331f, 0.60614234f, 0.0f, 0.0f, 0.0f,
    0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f
};
static const float monitor_biases[8] = {
    -0.0037031362f, -0.003719881f, -0.0023716195f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f
};

static void monitor_sums(const State *state, float *sums)
{
    float x[2 + BLOCK];
    copy(state->regressor[STORED_IN_U], 2, x + 0);
    x[2] = 0.0f;
    x[3] = 0.0f;
    multiply(monitor_weights, monitor_biases, 1, x, 4, sums);
}

/* Places of training windows, in rising order of their first coordinate. */
static const float familiar[13][2] = {
    {-1.9090033f, -0.008017877f},
    {-1.1694151f, -0.53291446f},
    {-1.0654377f, 0.74207765f},
    {-0.6981016f, -0.005286312f},
    {-0.36985222f, 1.5380929f},
    {-0.30443668f, -0.75574404f},
    {-0.28388515f, -1.6258205f},
    {-0.2006947f, 0.69243866f},
    {0.4974761f, -0.0025893154f},
    {0.5289987f, 1.0907379f},
    {0.70303273f, -1.166117f},
    {1.2407707f, 0.5593168f},
    {1.8643923f, 0.00049418875f},
};

static int is_near(const float *place)
{
    const float radius = 1.0833616f;
    int first = 0;
    for (int stride = 8; stride > 0; stride /= 2)
        if (first + stride < 13 && familiar[first + stride][0] < place[0] - radius)
            first += stride;
    for (int p = first; p < 13 && familiar[p][0] <= place[0] + radius; p++) {
        float squares = 0.0f;
        UNROLLED for (int j = 0; j < 2; j++)
            squares += squared(place[j] - familiar[p][j]);
        if (squares <= squared(radius))
            return 1;
    }
    return 0;
}
/* For each watched input: its usual error, and in that unit the limits of a jump, a shift and a size. */
static const float limits[1][4] = {
    {0.312996f, 5.488623f, 1.0f, 1.128818f},
};

/* A plant that has changed no longer lets one input be predicted from the others. This keeps a quick and a slow mean
 * of that error and of its size, and raises `strain` to the shift's share of its limit. */
static int follows(State *state, int w, float difference, float *strain)
{
    const float error = difference / limits[w][0], bounded = clipped(error, -3.0f, 3.0f);
    float *shift = state->shift[w], *size = state->size[w];
    shift[0] += (bounded - shift[0]) / 64.0f;
    size[0] += (magnitude(bounded) - size[0]) / 64.0f;
    const float shifted = larger(magnitude(shift[0]), magnitude(shift[1])) / limits[w][2];
    *strain = larger(shifted, *strain);
    return magnitude(error) <= limits[w][1] && shifted <= 1.0f && larger(size[0], size[1]) <= limits[w][3];
}
static int is_familiar(State *state, float *strain)
{
    float sums[8];
    monitor_sums(state, sums);
    int passes = state->unbroken >= MEMORY && state->in_range >= LAGS && is_near(sums);
    *strain = 0.0f;
    const float predicted0 = sums[2];
    passes &= follows(state, 0, state->regressor[STORED_IN_U][0] - predicted0, strain);
    return passes;
}
/* ---- The estimate of x ---- */
/* The weights of the baseline and the direct filter. */
static const float target0_weights[288] = {
    0.6304934f, -0.610804f, 0.11372098f, -3.1035626f, -7.0789437f, -1.9615661f, -0.34473503f, 3.0596364f, 0.6672339f,
    0.6075729f, 0.7963979f, -0.051083494f, 0.30503455f, 0.5095829f, 0.21915838f, -0.16746132f, 0.0f, 0.0f, 0.0f, 0.0f,
    0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.5382188f, -3.151821f, -0.6334063f,
    0.39332035f, 3.5303736f, 4.6708684f, -2.6569035f, -3.4731276f, -0.39786118f, 1.3348714f, 0.49183747f, -0.4009388f,
    -0.018208928f, 0.4965138f, 0.037518807f, 0.27398705f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
    0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, -0.8527993f, -0.7230695f, -4.863007f, -1.1915046f, 1.5271652f, 3.552624f,
    0.22076127f, 0.48737505f, -0.18696725f, -0.29799277f, 0.1991855f, -0.2511747f, -1.4735223f, 0.40033135f, 2.1497445f,
    1.1559247f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
    -1.090323f, 0.7857236f, -3.6881423f, -0.34286863f, 3.8522186f, -0.09967044f, 1.8981761f, -1.8079478f, -0.6452389f,
    -2.6610734f, 0.17606172f, -1.2364311f, -0.010138986f, 1.8099688f, 0.78265536f, 0.4796334f, 0.0f, 0.0f, 0.0f, 0.0f,
    0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, -2.6057806f, -0.2609038f, -3.1910832f,
    0.22193933f, -0.9775215f, -1.8279643f, -0.4641515f, 1.7107427f, -0.075383425f, 0.05070979f, 0.084834285f,
    -3.609967f, 3.0915337f, 0.19429886f, 0.036183905f, 0.14709544f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
    0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 2.0754795f, -2.8428476f, 5.4006395f, 1.724698f, -5.350854f,
    0.10454686f, -0.8778293f, 2.987696f, -0.44791988f, 0.93455917f, -0.4965374f, -3.4172664f, -0.0045146053f,
    3.8433633f, 2.3312678f, -0.044827517f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
    0.0f, 0.0f, 0.0f, -0.49102136f, -2.1309083f, 2.4480543f, 0.32165936f, 0.34303516f, -4.176785f, -3.029038f,
    -0.012264203f, 0.6722333f, 0.49832314f, 0.06479437f, -4.5467544f, -2.8188975f, 0.006119165f, -0.21221548f,
    -1.1657264f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
    -2.4778423f, -2.856926f, -2.1295822f, -0.98241f, -1.2281336f, -1.532048f, -5.857724f, 0.17050624f, 1.7792009f,
    0.40822312f, -0.10419456f, 2.3184845f, 2.5897515f, 2.122383f, 0.16797303f, -0.147428f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
    0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, -6.154795f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
    0.0f, -0.00044019922f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f,
    0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f
};
static const float target0_biases[72] = {
    -0.0026106494f, -0.002377217f, 0.4695786f, -0.6660229f, -0.047314867f, -0.5095663f, 0.91953546f, -0.009003049f,
    1.1336875f, -0.10719915f, 1.5371096f, 0.9584639f, 0.015228579f, 0.030117229f, -0.4881937f, -0.07219251f,
    -0.03595937f, 1.3739315f, -0.048801724f, -0.11112199f, 1.2118782f, 0.023173632f, -0.43229696f, -0.1701041f,
    0.4182316f, -0.7248685f, -0.06375546f, -0.1302338f, -0.83771634f, -1.0918587f, -0.01003625f, 0.9980445f,
    -0.5037954f, 1.1670372f, 0.7243713f, -0.88694286f, -1.3006045f, 0.2741326f, 1.0124342f, -0.046189792f, -0.5361741f,
    -0.29759514f, 0.017157678f, -1.2404561f, -0.02911377f, 0.028598718f, -0.20462897f, -0.06356666f, 0.101952024f,
    -0.33838955f, 0.5024749f, 1.0062581f, 0.4986763f, -0.018822396f, 0.0016646539f, -0.8138654f, 1.4103923f,
    -0.5687971f, 0.53576905f, -0.76222676f, 0.35150257f, 1.549493f, -0.032756668f, 1.4443763f, -0.034334876f, 0.0f,
    0.0f, 0.0f, 0.0f, 0.0f, 0.0f, 0.0f
};

static void target0_sums(const State *state, float *sums)
{
    float x[2 + BLOCK];
    copy(state->regressor[STORED_IN_U], 2, x + 0);
    x[2] = 0.0f;
    x[3] = 0.0f;
    multiply(target0_weights, target0_biases, 9, x, 4, sums);
}

static const float target0_units[62][3] = {
    {-0.064767f, 0.0f, 0.0f},
    {0.106140554f, 0.0f, 0.0f},
    {0.0036864446f, 0.0f, 0.0f},
    {-0.023893695f, 0.0f, 0.0f},
    {0.015391733f, 0.0f, 0.0f},
    {-0.011625387f, 0.0f, 0.0f},
    {-0.01815155f, 0.0f, 0.0f},
    {-0.028375221f, 0.0f, 0.0f},
    {-0.012873273f, 0.0f, 0.0f},
    {0.03537067f, 0.0f, 0.0f},
    {0.07088753f, 0.0f, 0.0f},
    {-0.09673196f, 0.0f, 0.0f},
    {0.032794304f, 0.0f, 0.0f},
    {-0.022695074f, 0.0f, 0.0f},
    {-0.04484775f, 0.0f, 0.0f},
    {0.064996846f, 0.0f, 0.0f},
    {-0.030265497f, 0.0f, 0.0f},
    {-0.0073963623f, 0.0f, 0.0f},
    {0.049327046f, 0.0f, 0.0f},
    {-0.012540899f, 0.0f, 0.0f},
    {0.013710048f, 0.0f, 0.0f},
    {-0.04841814f, 0.0f, 0.0f},
    {0.00733745f, 0.0f, 0.0f},
    {0.042577185f, 0.0f, 0.0f},
    {-0.026928486f, 0.0f, 0.0f},
    {-0.09788561f, 0.0f, 0.0f},
    {0.039302357f, 0.0f, 0.0f},
    {0.021999246f, 0.0f, 0.0f},
    {-0.026035806f, 0.0f, 0.0f},
    {-0.040570535f, 0.0f, 0.0f},
    {-0.028944775f, 0.0f, 0.0f},
    {-0.056813274f, 0.0f, 0.0f},
    {-0.04427913f, 0.0f, 0.0f},
    {0.051874213f, 0.0f, 0.0f},
    {-0.0457498f, 0.0f, 0.0f},
    {-0.017207077f, 0.0f, 0.0f},
    {-0.030604424f, 0.0f, 0.0f},
    {0.0010672177f, 0.0f, 0.0f},
    {-0.050858952f, 0.0f, 0.0f},
    {0.076490715f, 0.0f, 0.0f},
    {0.056646872f, 0.0f, 0.0f},
    {0.049380004f, 0.0f, 0.0f},
    {0.038659304f, 0.0f, 0.0f},
    {0.004617701f, 0.0f, 0.0f},
    {0.011758624f, 0.0f, 0.0f},
    {-0.013160072f, 0.0f, 0.0f},
    {-0.061249167f, 0.0f, 0.0f},
    {-0.03714739f, 0.0f, 0.0f},
    {-0.041951105f, 0.0f, 0.0f},
    {-0.0073839547f, 0.0f, 0.0f},
    {0.033066608f, 0.0f, 0.0f},
    {0.024895852f, 0.0f, 0.0f},
    {0.009103009f, 0.0f, 0.0f},
    {-0.032960337f, 0.0f, 0.0f},
    {-0.05067759f, 0.0f, 0.0f},
    {-0.041945815f, 0.0f, 0.0f},
    {0.011722527f, 0.0f, 0.0f},
    {-0.014768097f, 0.0f, 0.0f},
    {-0.013357542f, 0.0f, 0.0f},
    {0.07965111f, 0.0f, 0.0f},
    {-0.012824252f, 0.0f, 0.0f},
    {0.07045173f, 0.0f, 0.0f},
};
/* The stored points: the place of each, and then its residual. */
static const float points0[111][3] = {
    {0.092342496f, -0.002613636f, -0.0061405627f},
    {-0.61277634f, -0.0008579963f, -0.003422009f},
    {0.58079207f, -0.0038298017f, -0.0031367668f},
    {-0.21593001f, -0.0018460838f, 0.00888338f},
    {0.7538279f, -0.004260635f, -0.0034385344f},
    {0.3402096f, -0.0032307876f, 0.0054429155f},
    {-0.8570893f, -0.00024969384f, -0.005043636f},
    {-0.0520319f, -0.0022541655f, -0.037234873f},
    {-0.38435432f, -0.0014267326f, 0.0064609554f},
    {0.039203547f, 0.664909f, -0.000529184f},
    {-0.22403027f, -0.48437542f, 0.004993554f},
    {-0.7234183f, -0.00058251456f, -0.0051866653f},
    {-1.2066506f, 0.000620661f, 0.001572579f},
    {0.4738367f, -0.0035634988f, -0.00065158115f},
    {1.0560201f, -0.0050130477f, 0.00042829162f},
    {0.22948322f, -0.0029550956f, 0.009507449f},
    {0.29212224f, -0.42468274f, -0.0048670634f},
    {-0.4775981f, -0.0011945696f, 0.0016207471f},
    {0.8045153f, -0.004386839f, -0.0030090604f},
    {0.3122723f, 0.23582187f, -0.019599348f},
    {-0.31717783f, -0.001593992f, 0.009490883f},
    {-0.1444343f, 0.30217925f, 0.0014864139f},
    {-0.5351069f, -0.0010513815f, -0.0009119881f},
    {0.72988236f, -0.004201014f, -0.0035820617f},
    {0.1703842f, -0.002807948f, 0.0075355913f},
    {0.375242f, -0.003318013f, 0.0036271266f},
    {-0.14416014f, -0.00202478f, -0.0010335253f},
    {0.2842086f, -0.0030913535f, 0.008133707f},
    {0.009868463f, -0.8401337f, -0.00387709f},
    {1.2752175f, -0.0055588163f, 0.0041250787f},
    {-0.28635573f, -0.21562585f, -0.034191f},
    {0.050537772f, -0.0025095483f, -0.021707961f},
    {-0.6236375f, 0.30844668f, -0.006759314f},
    {0.4275797f, -0.003448326f, 0.0011401547f},
    {0.5595947f, -0.0037770234f, -0.0028176038f},
    {0.9618795f, -0.004778652f, -0.0010086074f},
    {-0.11483778f, -0.2625267f, 0.008731133f},
    {-0.12646613f, 1.0017282f, 0.00074350426f},
    {-0.96235865f, 1.2410955e-05f, -0.0037229268f},
    {0.09613926f, 0.36233902f, 0.009182913f},
    {-0.691723f, -0.00066143106f, -0.0048817145f},
    {0.4164259f, -0.15312254f, -0.0074962247f},
    {-0.2654169f, -0.9725286f, 0.0010685031f},
    {-0.11779439f, 0.67294085f, -0.0017211626f},
    {-0.5445804f, -0.3666413f, 0.0022918042f},
    {0.6700071f, 0.36894536f, 0.014463398f},
    {-0.44061893f, -0.0012866423f, 0.0034867963f},
    {-0.2965662f, -0.001645312f, 0.01007942f},
    {-0.22292632f, -0.71632856f, -0.0039223954f},
    {-1.2700988f, 0.0007786374f, 0.0032342398f},
    {-0.21250021f, 0.2927093f, -0.0005747256f},
    {0.45696852f, -0.49535927f, -0.00059715763f},
    {-1.0949374f, 0.00034251227f, -0.0011205354f},
    {-0.007971566f, 0.27996448f, 0.007150398f},
    {1.1139425f, -0.005157266f, 0.001359393f},
    {-0.90130675f, 0.27866206f, 0.001085036f},
    {0.3846305f, 0.69879895f, 0.002307089f},
    {-0.12279316f, 0.44531313f, -0.0013801145f},
    {0.11167032f, -0.778966f, -0.0050760447f},
    {0.34599808f, 0.22323343f, -0.00062231335f},
    {0.3044584f, -0.0031417725f, 0.0072378535f},
    {-0.38003665f, -0.15127903f, 0.013291118f},
    {0.8480945f, -0.0044953446f, -0.002534263f},
    {0.92734617f, -0.004692669f, -0.0015035453f},
    {-0.37543008f, 0.65551484f, 2.0882655e-05f},
    {0.9956297f, -0.0048626848f, -0.0005062162f},
    {-0.81099916f, -0.33854917f, 0.0012489768f},
    {0.45647836f, -0.7510901f, 0.0063364916f},
    {0.5216644f, 0.38832027f, -0.0028890062f},
    {0.79781044f, -0.0043701446f, -0.0030743142f},
    {-0.7143741f, -0.0006050331f, -0.0051148087f},
    {-0.13406669f, -0.33399802f, 0.009947232f},
    {-1.1609849f, 0.00050696015f, 0.0004305243f},
    {-0.71322227f, 0.47991648f, 0.0027124234f},
    {0.86035705f, 0.35527974f, -0.0031886909f},
    {0.09795846f, -0.0026276188f, -0.0045568887f},
    {0.16148968f, 0.805201f, -0.0035213146f},
    {-0.6749577f, 0.22573406f, -0.007978286f},
    {0.2615001f, -0.0030348129f, 0.008939237f},
    {1.232718f, -0.005452999f, 0.00336901f},
    {0.3322316f, -0.6108067f, -0.003739764f},
    {-0.92295194f, -8.570575e-05f, -0.004313433f},
    {-1.239493f, 0.00070243387f, 0.0024228797f},
    {-0.34809077f, -0.84965616f, -0.00074254355f},
    {0.46629757f, -0.0035447276f, -0.00038928242f},
    {0.96360904f, 0.14048147f, -0.008045137f},
    {0.36675546f, -0.0032968828f, 0.0040621823f},
    {-1.3058878f, 0.0008677468f, 0.0042036423f},
    {0.59156847f, -0.48082295f, 0.003088583f},
    {-0.09381966f, 0.31025153f, 0.0031996358f},
    {-0.15092649f, -0.91418844f, -0.0015126042f},
    {0.92326015f, -0.12590224f, 0.002550638f},
    {-1.1184843f, -0.11652748f, -0.011627952f},
    {-0.9904239f, 8.228918e-05f, -0.0032438298f},
    {-0.22071618f, 0.26027355f, 0.00037222396f},
    {0.42314366f, -0.049723793f, -0.0025115705f},
    {-0.5077768f, -0.0011194292f, 0.00022619132f},
    {-0.30149496f, -0.6673325f, -0.0002648085f},
    {-0.220812f, 0.98892105f, 0.0036744254f},
    {0.42205873f, 0.03931259f, 0.0054536485f},
    {-0.22816561f, -1.0431988f, 0.004173834f},
    {-0.43596226f, -0.0012982367f, 0.003730577f},
    {-0.93961275f, 0.2175997f, 0.0017611174f},
    {-1.1779766f, 0.00054926705f, 0.00084955135f},
    {-0.36823747f, -0.06690809f, 0.011935365f},
    {0.91235834f, -0.004655352f, -0.0017110605f},
    {-0.069501996f, 0.99439436f, -0.0011162026f},
    {0.7906619f, 0.05114382f, -0.002997623f},
    {0.32665053f, 0.035555627f, 0.008954123f},
    {-1.2258257f, 0.00066840404f, 0.002066325f},
    {1.0518138f, -0.059292264f, 0.004228879f},
};

/* The direct filter: a residual is within epsilon + gamma*distance of that of every stored point. */
static Bounded residual0(const float *place)
{
    const float gamma = 0.40023744f, epsilon = 0.00867565f;
    Bounded found = {0.0f, -INFINITY, INFINITY};
    FOURFOLD for (int p = 0; p < 111; p++) {
        const float *point = points0[p];
        float squares = squared(place[0] - point[0]);
        UNROLLED for (int j = 1; j < 2; j++)
            squares += squared(place[j] - point[j]);
        const float reach = gamma * root(squares);
        found.lower = larger(point[2] - reach, found.lower);
        found.upper = smaller(point[2] + reach, found.upper);
    }
    found.lower -= epsilon;
    found.upper += epsilon;
    found.estimate = 0.5f * (found.lower + found.upper);
    return found;
}

static void estimate0(const State *state, float widening, int trusted, float *outputs)
{
    float sums[72], share = 1.0f;
    target0_sums(state, sums);
    const Bounded found = residual0(sums);
    outputs[0] = found.estimate + respond(sums + 2, target0_units, 62, &share);
    outputs[1] = outputs[0] + widening * (found.lower - found.estimate);
    outputs[2] = outputs[0] + widening * (found.upper - found.estimate);
    outputs[3] = (float)(trusted && share >= 0.5f && outputs[1] <= outputs[2]);
}
/* ---- The interface ---- */

void stored_reset(State *state)
{
    *state = (State){.unbroken = 0};
    for (int c = 0; c < INPUTS; c++)
        for (int j = 0; j < LAGS + SECTIONS; j++)
            state->regressor[c][j] = NAN;
}

void stored_step(State *state, const float *inputs, float *outputs)
{
    take_in(state, inputs);
    if (state->unbroken < LAGS) {
        for (int j = 0; j < STORED_OUTPUTS; j++)
            outputs[j] = j % 4 == 3 ? 0.0f : NAN;
        return;
    }
    float strain;
    const int trusted = is_familiar(state, &strain);
    /* A small change of the plant moves the truth before any test is sure of it. */
    const float widening = 1.0f + 0.0f * squared(strain);
    estimate0(state, widening, trusted, outputs + STORED_OUT_X_EST);
}
