/* An FMU for FMI 2.0, written by jaxqo: model exchange and co-simulation of
 *
 *     MASS x' = DYNAMICS w,    y_k = (ROWS w + RATES x')_k + w^T FORMS_k w,    w = [x, u].
 *
 * Each matrix is a sum of terms, scaled by products of powers of the parameters; model.h lists them.
 * RATIO is the modal damping of a structure, whose state is [q, q']. In a sampled model, x' is the
 * next state. Matrices are stored by rows.
 *
 * This is C99 with no other library. To link it statically, define FMI2_FUNCTION_PREFIX.
 */

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"

typedef enum { MASS, DYNAMICS, ROWS, RATES, FORMS, RATIO } Target;

typedef struct {
    Target target;
    int row, column, height, width; /* Its place in the target. */
    const double *values;
    const double *exponents; /* One for each parameter. */
} Term;

#include "model.h"

#define WIDTH (STATES + INPUTS)
#define SAMPLED (SAMPLE_TIME > 0)
#define CONTINUOUS_STATES (SAMPLED ? 0 : STATES)

/* Value references. */
#define FIRST_OUTPUT INPUTS
#define FIRST_PARAMETER (FIRST_OUTPUT + OUTPUTS)
#define FIRST_STATE (FIRST_PARAMETER + PARAMETERS)
#define FIRST_DERIVATIVE (FIRST_STATE + STATES)
#define VARIABLES (FIRST_DERIVATIVE + CONTINUOUS_STATES)

/* With a norm of 1/4, the 13th term of the exponential's series is below 1e-17. */
#define SERIES_NORM 0.25
#define SERIES_TERMS 12
/* The states were scaled so that inputs of the size 1 move them by up to about 1. */
#define NOMINAL 0.1
#define MOST_SWEEPS 60   /* Jacobi's method converges quadratically, and takes about ten. */
#define ON_A_SAMPLE 1e-9 /* In samples: a time this near to one is meant to be on it. */

/* All that changes during a simulation. Arrays have a spare entry, since C has no empty ones. */
typedef struct {
    double time, start;
    double sample;           /* The number of the latest sample. */
    double held[INPUTS];     /* The inputs at that sample. */
    double w[WIDTH];
    double parameters[PARAMETERS + 1];
} State;

typedef struct {
    State now;
    int is_assembled; /* Whether the matrices belong to the parameters. */
    double step;      /* The step that `increment` belongs to, or 0. */
    double mass[STATES * STATES + 1];
    double dynamics[STATES * WIDTH + 1]; /* [A, B], once the mass is divided out. */
    double rows[OUTPUTS * WIDTH];
    double rates[OUTPUTS * STATES + 1];
    double forms[QUADRATIC * WIDTH * WIDTH + 1];
    double ratio;
    double increment[STATES * WIDTH + 1]; /* x(t + step) - x(t) = increment w. */
    double work[2][STATES * WIDTH + 1];
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char *name;
} Model;

static fmi2Status report(const Model *m, fmi2Status status, const char *message) {
    if (m->logger) m->logger(m->environment, m->name, status, "logStatusError", "%s", message);
    return status;
}

/* Linear algebra */

static double dot(const double *a, const double *b, int length) {
    double sum = 0;
    for (int k = 0; k < length; k++) sum += a[k] * b[k];
    return sum;
}

static void add_multiple(double *to, double factor, const double *from, int length) {
    if (factor == 0) return;
    for (int k = 0; k < length; k++) to[k] += factor * from[k];
}

static void swap(double *a, double *b, int length) {
    for (int k = 0; k < length; k++) {
        double kept = a[k];
        a[k] = b[k];
        b[k] = kept;
    }
}

/* out += factor X Y, where Y has `height` rows, and X as many of its columns are used. */
static void add_product(double *out, int width, double factor, const double *X, int stride,
                        int height, const double *Y) {
    for (int i = 0; i < height; i++)
        for (int k = 0; k < STATES; k++)
            add_multiple(out + i * width, factor * X[i * stride + k], Y + k * WIDTH, width);
}

/* dynamics = mass^-1 dynamics, by Gauss-Jordan elimination with scaled partial pivoting. */
static int divide_by_mass(Model *m) {
    double *E = m->mass, *F = m->dynamics;
    for (int i = 0; i < STATES; i++) {
        double size = 0;
        for (int j = 0; j < STATES; j++) size = fmax(size, fabs(E[i * STATES + j]));
        if (!(size > 0)) return 0;
        for (int j = 0; j < STATES; j++) E[i * STATES + j] /= size;
        for (int j = 0; j < WIDTH; j++) F[i * WIDTH + j] /= size;
    }
    for (int k = 0; k < STATES; k++) {
        int pivot = k;
        for (int i = k; i < STATES; i++)
            if (fabs(E[i * STATES + k]) > fabs(E[pivot * STATES + k])) pivot = i;
        if (E[pivot * STATES + k] == 0) return 0;
        swap(E + k * STATES, E + pivot * STATES, STATES);
        swap(F + k * WIDTH, F + pivot * WIDTH, WIDTH);
        for (int i = 0; i < STATES; i++) {
            double factor = i == k ? 0 : -E[i * STATES + k] / E[k * STATES + k];
            add_multiple(E + i * STATES, factor, E + k * STATES, STATES);
            add_multiple(F + i * WIDTH, factor, F + k * WIDTH, WIDTH);
        }
    }
    for (int i = 0; i < STATES; i++)
        for (int j = 0; j < WIDTH; j++) {
            F[i * WIDTH + j] /= E[i * STATES + i];
            if (!isfinite(F[i * WIDTH + j])) return 0;
        }
    return 1;
}

/* (a, b) = (c a - s b, s a + c b), for entries that lie `stride` apart. */
static void rotate(double *a, double *b, int stride, int length, double c, double s) {
    for (int k = 0; k < length * stride; k += stride) {
        double first = a[k];
        a[k] = c * first - s * b[k];
        b[k] = s * first + c * b[k];
    }
}

/* Make the symmetric S diagonal by Jacobi's rotations, and apply them to the columns of V. */
static void diagonalise(double *S, double *V, int n) {
    for (int sweep = 0, rotated = 1; sweep < MOST_SWEEPS && rotated; sweep++) {
        rotated = 0;
        for (int p = 0; p < n; p++)
            for (int q = p + 1; q < n; q++) {
                double a = S[p * n + p], b = S[q * n + q], off = S[p * n + q];
                if (fabs(off) <= DBL_EPSILON * sqrt(fabs(a)) * sqrt(fabs(b))) continue;
                double theta = (b - a) / (2 * off);
                double t = copysign(1, theta) / (fabs(theta) + hypot(theta, 1));
                double c = 1 / hypot(t, 1);
                rotate(S + p, S + q, n, n, c, t * c);
                rotate(S + p * n, S + q * n, 1, n, c, t * c);
                rotate(V + p, V + q, n, n, c, t * c);
                S[p * n + q] = S[q * n + p] = 0;
                rotated = 1;
            }
    }
}

/* Each row of X becomes L^-1 times that row. */
static void solve_rows(const double *L, double *X, int n) {
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            X[i * n + j] = (X[i * n + j] - dot(L + j * n, X + i * n, j)) / L[j * n + j];
}

/* The damping 2 ratio L (L^-1 K L^-T)^(1/2) L^T, for the mass L L^T. */
static int add_modal_damping(Model *m) {
    const int n = STATES / 2;
    double *L = m->work[0], *S = m->work[1];
    /* Displacements and velocities are scaled apart, by the ratio in the equation q' = v. */
    double rate = m->dynamics[n] / m->mass[0];
    memset(m->work, 0, sizeof m->work);
    for (int i = 0; i < n; i++)
        for (int j = 0; j <= i; j++) {
            double rest = m->mass[(n + i) * STATES + n + j] - dot(L + i * n, L + j * n, j);
            if (i == j && !(rest > 0)) return 0;
            L[i * n + j] = i == j ? sqrt(rest) : rest / L[j * n + j];
            S[i * n + j] = S[j * n + i] = -rate * m->dynamics[(n + i) * WIDTH + j];
        }
    solve_rows(L, S, n);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) swap(S + i * n + j, S + j * n + i, 1);
    solve_rows(L, S, n);
    diagonalise(S, L, n);
    for (int k = 0; k < n; k++) {
        double damping = 2 * m->ratio * sqrt(fmax(S[k * n + k], 0));
        for (int i = 0; i < n; i++)
            for (int j = 0; j < n; j++)
                m->dynamics[(n + i) * WIDTH + n + j] -= damping * L[i * n + k] * L[j * n + k];
    }
    return 1;
}

/* The model */

static void add_term(Model *m, const Term *term) {
    double *targets[] = {m->mass, m->dynamics, m->rows, m->rates, m->forms, &m->ratio};
    int stride = term->target == MASS || term->target == RATES ? STATES : WIDTH;
    double *corner = targets[term->target] + term->row * stride + term->column;
    double factor = 1;
    for (int k = 0; k < PARAMETERS; k++) factor *= pow(m->now.parameters[k], term->exponents[k]);
    for (int i = 0; i < term->height; i++)
        add_multiple(corner + i * stride, factor, term->values + i * term->width, term->width);
}

/* Form the explicit matrices, unless they are those of the present parameters. */
static fmi2Status assemble(Model *m) {
    if (m->is_assembled) return fmi2OK;
    memset(m->mass, 0, sizeof m->mass);
    memset(m->dynamics, 0, sizeof m->dynamics);
    memset(m->rows, 0, sizeof m->rows);
    memset(m->rates, 0, sizeof m->rates);
    memset(m->forms, 0, sizeof m->forms);
    m->ratio = 0;
    for (int k = 0; k < TERMS; k++) add_term(m, terms + k);
    if ((m->ratio != 0 && !add_modal_damping(m)) || !divide_by_mass(m))
        return report(m, fmi2Error, "The mass is singular for these parameters; choose others.");
    add_product(m->rows, WIDTH, 1, m->rates, STATES, OUTPUTS, m->dynamics);
    m->step = 0;
    m->is_assembled = 1;
    return fmi2OK;
}

/* v^T FORMS_k w, or 0 for a linear output. */
static double form(const Model *m, int output, const double *v, const double *w) {
    double sum = 0;
    for (int k = 0; k < QUADRATIC; k++)
        if (quadratic_outputs[k] == output)
            for (int i = 0; i < WIDTH; i++)
                sum += v[i] * dot(m->forms + (k * WIDTH + i) * WIDTH, w, WIDTH);
    return sum;
}

/* increment = the first rows of exp(step [[A, B], [0, 0]]) - I, by scaling and squaring.
 * Leaving out the identity keeps the digits of the slow modes of a stiff model. */
static void discretise(Model *m, double step) {
    double *X = m->increment, *term = m->work[0], *next = m->work[1];
    double norm = 0, h = step;
    int squarings = 0;
    for (int i = 0; i < STATES; i++) {
        double sum = 0;
        for (int j = 0; j < STATES; j++) sum += fabs(m->dynamics[i * WIDTH + j]);
        norm = fmax(norm, sum);
    }
    for (; norm * h > SERIES_NORM; h /= 2) squarings++;
    for (int k = 0; k < STATES * WIDTH; k++) X[k] = term[k] = h * m->dynamics[k];
    for (int k = 2; k <= SERIES_TERMS; k++) {
        memset(next, 0, sizeof m->increment);
        add_product(next, WIDTH, h / k, m->dynamics, WIDTH, STATES, term);
        memcpy(term, next, sizeof m->increment);
        add_multiple(X, 1, term, STATES * WIDTH);
    }
    for (; squarings > 0; squarings--) { /* (I + X)^2 - I = 2 X + X^2 */
        for (int k = 0; k < STATES * WIDTH; k++) next[k] = 2 * X[k];
        add_product(next, WIDTH, 1, X, WIDTH, STATES, X);
        memcpy(X, next, sizeof m->increment);
    }
    m->step = step;
}

/* x = kept x + matrix [x, u]. */
static void advance(Model *m, double kept, const double *matrix, const double *u) {
    double *x = m->now.w, *change = m->work[0];
    for (int i = 0; i < STATES; i++)
        change[i] = dot(matrix + i * WIDTH, x, STATES) + dot(matrix + i * WIDTH + STATES, u, INPUTS);
    for (int i = 0; i < STATES; i++) x[i] = kept * x[i] + change[i];
}

/* Take all samples up to a time, for which the present inputs have been held since `now.time`. */
static int take_samples(Model *m, double time) {
    State *now = &m->now;
    double dt = SAMPLED ? SAMPLE_TIME : 1;
    double slack = ON_A_SAMPLE + 4 * DBL_EPSILON * fabs(time) / dt;
    int taken = 0;
    for (;; now->sample++, taken = 1) {
        if ((now->time - now->start) / dt <= now->sample + slack)
            memcpy(now->held, now->w + STATES, sizeof now->held);
        if ((time - now->start) / dt < now->sample + 1 - slack) return taken;
        advance(m, 0, m->dynamics, now->held);
    }
}

/* The place in w of an input or a state, or -1. */
static int place_in_w(fmi2ValueReference r) {
    if (r < INPUTS) return STATES + (int)r;
    return r >= FIRST_STATE && r < FIRST_DERIVATIVE ? (int)r - FIRST_STATE : -1;
}

/* Functions of both interfaces */

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c) {
    Model *m = (Model *)c;
    memset(&m->now, 0, sizeof m->now);
    for (int k = 0; k < PARAMETERS; k++) m->now.parameters[k] = centre[k];
    m->is_assembled = 0;
    return fmi2OK;
}

void fmi2FreeInstance(fmi2Component c) {
    if (c) free(((Model *)c)->name);
    free(c);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible,
                              fmi2Boolean logging) {
    Model *m = (Model *)calloc(1, sizeof(Model));
    (void)type, (void)resources, (void)visible, (void)logging;
    if (!m || !name || !(m->name = (char *)malloc(strlen(name) + 1))) {
        fmi2FreeInstance(m);
        return NULL;
    }
    strcpy(m->name, name);
    if (functions) {
        m->logger = functions->logger;
        m->environment = functions->componentEnvironment;
    }
    if (!guid || strcmp(guid, MODEL_GUID) != 0) {
        report(m, fmi2Error, "The GUID is that of another model; unpack the FMU again.");
        fmi2FreeInstance(m);
        return NULL;
    }
    fmi2Reset(m);
    return m;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    Model *m = (Model *)c;
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    m->now.time = m->now.start = start;
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) {
    Model *m = (Model *)c;
    memcpy(m->now.held, m->now.w + STATES, sizeof m->now.held);
    return assemble(m);
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                       fmi2Real values[]) {
    Model *m = (Model *)c;
    const double *w = m->now.w;
    for (size_t k = 0; k < count; k++) {
        int r = (int)vr[k];
        if (vr[k] >= VARIABLES) return report(m, fmi2Error, "There is no such value reference.");
        if (place_in_w(vr[k]) >= 0) {
            values[k] = w[place_in_w(vr[k])];
        } else if (r >= FIRST_PARAMETER && r < FIRST_STATE) {
            values[k] = m->now.parameters[r - FIRST_PARAMETER];
        } else if (assemble(m) != fmi2OK) {
            return fmi2Error;
        } else if (r < FIRST_PARAMETER) {
            int output = r - FIRST_OUTPUT;
            values[k] = dot(m->rows + output * WIDTH, w, WIDTH) + form(m, output, w, w);
        } else {
            values[k] = dot(m->dynamics + (r - FIRST_DERIVATIVE) * WIDTH, w, WIDTH);
        }
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                       const fmi2Real values[]) {
    Model *m = (Model *)c;
    fmi2Status status = fmi2OK;
    for (size_t k = 0; k < count; k++) {
        int p = (int)vr[k] - FIRST_PARAMETER;
        if (place_in_w(vr[k]) >= 0) {
            m->now.w[place_in_w(vr[k])] = values[k];
            continue;
        }
        if (vr[k] < FIRST_PARAMETER || vr[k] >= FIRST_STATE)
            return report(m, fmi2Error, "Only inputs, parameters and states can be set.");
        if (!isfinite(values[k])) return report(m, fmi2Error, "A parameter must be finite.");
        if (values[k] == m->now.parameters[p]) continue;
        if (values[k] < lowest[p] || values[k] > highest[p])
            status = report(m, fmi2Warning, "A parameter is outside the model's range.");
        m->now.parameters[p] = values[k];
        m->is_assembled = 0;
    }
    return status;
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknown[],
                                        size_t unknowns, const fmi2ValueReference known[],
                                        size_t knowns, const fmi2Real seed[], fmi2Real change[]) {
    Model *m = (Model *)c;
    double v[WIDTH] = {0};
    if (assemble(m) != fmi2OK) return fmi2Error;
    for (size_t k = 0; k < knowns; k++) {
        if (place_in_w(known[k]) < 0)
            return report(m, fmi2Error, "Derivatives are by inputs and states only.");
        v[place_in_w(known[k])] += seed[k];
    }
    for (size_t k = 0; k < unknowns; k++) {
        int output = (int)unknown[k] - FIRST_OUTPUT, state = (int)unknown[k] - FIRST_DERIVATIVE;
        if (output >= 0 && output < OUTPUTS)
            change[k] = dot(m->rows + output * WIDTH, v, WIDTH) + 2 * form(m, output, v, m->now.w);
        else if (state >= 0 && state < CONTINUOUS_STATES)
            change[k] = dot(m->dynamics + state * WIDTH, v, WIDTH);
        else
            return report(m, fmi2Error, "Derivatives are of outputs and state derivatives only.");
    }
    return fmi2OK;
}

static fmi2Status copy_state(const Model *m, const void *from, fmi2FMUstate *state) {
    if (!*state && !(*state = malloc(sizeof(State)))) return report(m, fmi2Error, "Out of memory.");
    memcpy(*state, from, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    return copy_state((Model *)c, &((Model *)c)->now, state);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) {
    Model *m = (Model *)c;
    const State *saved = (const State *)state;
    if (!saved) return report(m, fmi2Error, "The state is missing.");
    if (memcmp(saved->parameters, m->now.parameters, sizeof saved->parameters)) m->is_assembled = 0;
    m->now = *saved;
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state) {
    (void)c;
    if (!state) return fmi2OK;
    free(*state);
    *state = NULL;
    return fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size) {
    (void)c, (void)state;
    *size = sizeof(State);
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[],
                                 size_t size) {
    if (!state || size < sizeof(State))
        return report((Model *)c, fmi2Error, "The state is missing, or the buffer is too small.");
    memcpy(bytes, state, sizeof(State));
    return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *state) {
    if (size != sizeof(State)) return report((Model *)c, fmi2Error, "That is another model's state.");
    *state = NULL;
    return copy_state((Model *)c, bytes, state);
}

/* Model exchange */

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
    ((Model *)c)->now.time = time;
    return fmi2OK;
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *event) {
    Model *m = (Model *)c;
    memset(event, 0, sizeof *event);
    if (!SAMPLED) return fmi2OK;
    if (assemble(m) != fmi2OK) return fmi2Error;
    take_samples(m, m->now.time);
    event->nextEventTimeDefined = fmi2True;
    event->nextEventTime = m->now.start + (m->now.sample + 1) * SAMPLE_TIME;
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean is_final, fmi2Boolean *event,
                                       fmi2Boolean *terminate) {
    (void)c, (void)is_final;
    *event = *terminate = fmi2False;
    return fmi2OK;
}

static fmi2Status check_count(fmi2Component c, size_t count) {
    if (count == CONTINUOUS_STATES) return fmi2OK;
    return report((Model *)c, fmi2Error, "The model has another number of continuous states.");
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t count) {
    if (check_count(c, count) != fmi2OK) return fmi2Error;
    for (size_t i = 0; i < count; i++) ((Model *)c)->now.w[i] = x[i];
    return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t count) {
    if (check_count(c, count) != fmi2OK) return fmi2Error;
    for (size_t i = 0; i < count; i++) x[i] = ((Model *)c)->now.w[i];
    return fmi2OK;
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominal[], size_t count) {
    if (check_count(c, count) != fmi2OK) return fmi2Error;
    for (size_t i = 0; i < count; i++) nominal[i] = NOMINAL;
    return fmi2OK;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real derivatives[], size_t count) {
    Model *m = (Model *)c;
    if (check_count(c, count) != fmi2OK || assemble(m) != fmi2OK) return fmi2Error;
    for (size_t i = 0; i < count; i++) derivatives[i] = dot(m->dynamics + i * WIDTH, m->now.w, WIDTH);
    return fmi2OK;
}

/* Co-simulation */

/* Exact for inputs that are held over the step, however long it is. */
fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean is_final) {
    Model *m = (Model *)c;
    (void)is_final;
    if (!(step >= 0) || !isfinite(time + step))
        return report(m, fmi2Error, "The step must be finite, and must not go back in time.");
    if (assemble(m) != fmi2OK) return fmi2Error;
    m->now.time = time;
    if (SAMPLED) {
        take_samples(m, time + step);
    } else if (step > 0) {
        /* Steps that differ by the rounding of the clock alone are the same step. */
        if (m->step == 0 || fabs(step - m->step) > 2 * DBL_EPSILON * fabs(time + step))
            discretise(m, step);
        advance(m, 1, m->increment, m->now.w + STATES);
    }
    m->now.time = time + step;
    return fmi2OK;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = ((Model *)c)->now.time;
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    (void)c;
    if (kind != fmi2Terminated) return fmi2Discard;
    *value = fmi2False;
    return fmi2OK;
}

/* What the standard requires, and this model has no use for */

#define NOTHING_TO_DO(function) \
    fmi2Status function(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

#define NO_VARIABLES(function, type) \
    fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t count, type v[]) { \
        (void)vr, (void)v; \
        return count ? report((Model *)c, fmi2Error, "All variables are real.") : fmi2OK; \
    }

#define NO_STATUS(function, type) \
    fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value) { \
        (void)c, (void)kind, (void)value; \
        return fmi2Discard; \
    }

#define NO_SLOPES(function, type) \
    fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t count, \
                        const fmi2Integer order[], type values[]) { \
        (void)vr, (void)order, (void)values; \
        return count ? report((Model *)c, fmi2Error, "Inputs are held over a step.") : fmi2OK; \
    }

NOTHING_TO_DO(fmi2EnterInitializationMode)
NOTHING_TO_DO(fmi2EnterEventMode)
NOTHING_TO_DO(fmi2EnterContinuousTimeMode)
NOTHING_TO_DO(fmi2CancelStep)
NOTHING_TO_DO(fmi2Terminate)
NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetStringStatus, fmi2String)
NO_SLOPES(fmi2SetRealInputDerivatives, const fmi2Real)
NO_SLOPES(fmi2GetRealOutputDerivatives, fmi2Real)

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real indicators[], size_t count) {
    (void)indicators;
    return count ? report((Model *)c, fmi2Error, "The model has no event indicators.") : fmi2OK;
}

/* Errors and warnings are always logged, and nothing else is. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
                               const fmi2String categories[]) {
    (void)c, (void)on, (void)count, (void)categories;
    return fmi2OK;
}
