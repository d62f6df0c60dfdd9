/* FMI 2.0 for co-simulation. The standard's types are written out here as the C types they are. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "$header"

#if defined(_WIN32) || defined(__CYGWIN__)
#define EXPORTED __declspec(dllexport)
#elif defined(__GNUC__)
#define EXPORTED __attribute__((visibility("default")))
#else
#define EXPORTED
#endif

/* An importer that links the sources statically gives the functions a prefix. */
#ifdef FMI2_FUNCTION_PREFIX
#define JOIN(a, b) a##b
#define EXPAND_AND_JOIN(a, b) JOIN(a, b)
#define FMI(name) EXPAND_AND_JOIN(FMI2_FUNCTION_PREFIX, name)
#else
#define FMI(name) name
#endif

typedef enum { FMI_OK, FMI_WARNING, FMI_DISCARD, FMI_ERROR } Status;
typedef unsigned int Reference;
typedef void Logger(void *, const char *, Status, const char *, const char *, ...);
typedef struct {
  Logger *logger; /* The standard's record goes on with three functions, which are not used. */
  void (*unused[3])(void);
  void *environment;
} Callbacks;

enum { CO_SIMULATION = 1 };

/* A real variable's reference is its place in values, where the inputs come first. */
typedef struct {
  unit_state state;
  unit_real values[$reals + 1];
  double inputs[$inputs + 1];
  int status, is_running;
  Callbacks callbacks;
  char name[];
} Instance;

static const char guid[] = "$guid";
static const double starts[] = {$starts};
enum { INPUTS = $inputs, FIRST_OPTIONAL = $first_optional, REALS = $reals, INTEGERS = $integers };

static Status fail(const Instance *self, const char *format, double first, double second) {
  if (self && self->callbacks.logger)
    self->callbacks.logger(self->callbacks.environment, self->name, FMI_ERROR, "logStatusError",
                           format, first, second);
  return FMI_ERROR;
}

static void take_one(Instance *self) {
  unit_real *values = self->values;
  $step
}

static void show(Instance *self) {
  unit_real *values = self->values;
  $show
}

EXPORTED const char *FMI(fmi2GetTypesPlatform)(void) { return "default"; }

EXPORTED const char *FMI(fmi2GetVersion)(void) { return "2.0"; }

EXPORTED Status FMI(fmi2Reset)(Instance *self) {
  int i;
  if (!self) return FMI_ERROR;
  unit_reset(&self->state);
  for (i = 0; i < REALS; ++i) self->values[i] = (unit_real)starts[i];
  for (i = 0; i < INPUTS; ++i) self->inputs[i] = starts[i];
  for (i = FIRST_OPTIONAL; i < INPUTS; ++i) self->values[i] = NAN;
  self->status = self->is_running = 0;
  show(self);
  return FMI_OK;
}

EXPORTED Instance *FMI(fmi2Instantiate)(const char *name, int kind, const char *given_guid,
                                        const char *resources, const Callbacks *callbacks,
                                        int is_visible, int is_logging) {
  Instance *self = name ? calloc(1, sizeof(Instance) + strlen(name) + 1) : NULL;
  (void)resources, (void)is_visible, (void)is_logging;
  if (!self) return NULL;
  strcpy(self->name, name);
  if (callbacks) self->callbacks = *callbacks;
  if (kind != CO_SIMULATION || !given_guid || strcmp(given_guid, guid) != 0) {
    fail(self, "This unit is for co-simulation, with the GUID of its own description.", 0, 0);
    free(self);
    return NULL;
  }
  FMI(fmi2Reset)(self);
  return self;
}

EXPORTED void FMI(fmi2FreeInstance)(Instance *self) { free(self); }

EXPORTED Status FMI(fmi2SetDebugLogging)(Instance *self, int is_on, size_t count,
                                         const char *const *categories) {
  (void)is_on, (void)count, (void)categories; /* Only errors are logged, and always. */
  return self ? FMI_OK : FMI_ERROR;
}

EXPORTED Status FMI(fmi2SetupExperiment)(Instance *self, int has_tolerance, double tolerance,
                                         double start, int has_stop, double stop) {
  (void)has_tolerance, (void)tolerance, (void)start, (void)has_stop, (void)stop;
  return self ? FMI_OK : FMI_ERROR; /* The unit counts steps from its own first time. */
}

EXPORTED Status FMI(fmi2EnterInitializationMode)(Instance *self) {
  return self ? FMI_OK : FMI_ERROR;
}

EXPORTED Status FMI(fmi2ExitInitializationMode)(Instance *self) {
  if (!self) return FMI_ERROR;
  self->is_running = 1;
  return FMI_OK;
}

EXPORTED Status FMI(fmi2Terminate)(Instance *self) {
  if (!self) return FMI_ERROR;
  self->is_running = 0;
  return FMI_OK;
}

EXPORTED Status FMI(fmi2GetReal)(Instance *self, const Reference *references, size_t count,
                                 double *values) {
  size_t i;
  for (i = 0; i < count; ++i) {
    const long place = (long)references[i];
    if (!self || place < 0 || place >= REALS)
      return fail(self, "No real variable has the reference %.0f.", references[i], 0);
    values[i] = place < INPUTS ? self->inputs[place] : self->values[place];
  }
  return FMI_OK;
}

EXPORTED Status FMI(fmi2SetReal)(Instance *self, const Reference *references, size_t count,
                                 const double *values) {
  size_t i;
  for (i = 0; i < count; ++i) {
    const long place = (long)references[i];
    if (!self || place < 0 || place >= INPUTS)
      return fail(self, "No real input has the reference %.0f.", references[i], 0);
    /* Many importers write each start value back before the run. That leaves a profile running. */
    if (self->is_running || values[i] != self->inputs[place])
      self->values[place] = (unit_real)values[i];
    self->inputs[place] = values[i];
  }
  return FMI_OK;
}

EXPORTED Status FMI(fmi2GetInteger)(Instance *self, const Reference *references, size_t count,
                                    int *values) {
  size_t i;
  for (i = 0; i < count; ++i) {
    if (!self || references[i] != 0 || INTEGERS == 0)
      return fail(self, "No integer variable has the reference %.0f.", references[i], 0);
    values[i] = self->status;
  }
  return FMI_OK;
}

EXPORTED Status FMI(fmi2DoStep)(Instance *self, double time, double length, int is_final) {
  const double steps = floor(length / UNIT_STEP + 0.5);
  long i;
  (void)time, (void)is_final;
  if (!self || !self->is_running) return fail(self, "The unit is not initialised.", 0, 0);
  if (!(steps >= 1 && steps < 2e9 && fabs(length / UNIT_STEP - steps) < 1e-6 * steps))
    return fail(self, "The communication step %.9g is no multiple of the unit's step, %.9g.",
                length, UNIT_STEP);
  for (i = 0; i < (long)steps; ++i) take_one(self);
  show(self);
  return FMI_OK;
}

/* The unit has no other variables, and does none of what is optional in the standard. */
#define NO_SUCH_VARIABLES(name) \
  EXPORTED Status FMI(name)(Instance *self, const void *references, size_t count, void *values) { \
    (void)references, (void)values; \
    return count ? fail(self, #name " finds no such variable.", 0, 0) : FMI_OK; \
  }
#define UNSUPPORTED(name, parameters, unused) \
  EXPORTED Status FMI(name) parameters { \
    unused; \
    return fail(self, #name " is not supported.", 0, 0); \
  }
#define NO_STATUS(name) \
  EXPORTED Status FMI(name)(Instance *self, int kind, void *value) { \
    (void)self, (void)kind, (void)value; \
    return FMI_DISCARD; \
  }

NO_SUCH_VARIABLES(fmi2SetInteger)
NO_SUCH_VARIABLES(fmi2GetBoolean)
NO_SUCH_VARIABLES(fmi2SetBoolean)
NO_SUCH_VARIABLES(fmi2GetString)
NO_SUCH_VARIABLES(fmi2SetString)
NO_STATUS(fmi2GetStatus)
NO_STATUS(fmi2GetRealStatus)
NO_STATUS(fmi2GetIntegerStatus)
NO_STATUS(fmi2GetBooleanStatus)
NO_STATUS(fmi2GetStringStatus)
UNSUPPORTED(fmi2CancelStep, (Instance *self), (void)0)
UNSUPPORTED(fmi2GetFMUstate, (Instance *self, void *a), (void)a)
UNSUPPORTED(fmi2SetFMUstate, (Instance *self, void *a), (void)a)
UNSUPPORTED(fmi2FreeFMUstate, (Instance *self, void *a), (void)a)
UNSUPPORTED(fmi2SerializedFMUstateSize, (Instance *self, void *a, void *b), ((void)a, (void)b))
UNSUPPORTED(fmi2SerializeFMUstate, (Instance *self, void *a, void *b, size_t c),
            ((void)a, (void)b, (void)c))
UNSUPPORTED(fmi2DeSerializeFMUstate, (Instance *self, void *a, size_t b, void *c),
            ((void)a, (void)b, (void)c))
UNSUPPORTED(fmi2SetRealInputDerivatives, (Instance *self, void *a, size_t b, void *c, void *d),
            ((void)a, (void)b, (void)c, (void)d))
UNSUPPORTED(fmi2GetRealOutputDerivatives, (Instance *self, void *a, size_t b, void *c, void *d),
            ((void)a, (void)b, (void)c, (void)d))
UNSUPPORTED(fmi2GetDirectionalDerivative,
            (Instance *self, void *a, size_t b, void *c, size_t d, void *e, void *f),
            ((void)a, (void)b, (void)c, (void)d, (void)e, (void)f))
