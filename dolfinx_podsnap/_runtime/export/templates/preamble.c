#include <float.h>
#include <math.h>
#include <stddef.h>
#include <string.h>

typedef unit_real real;

/* LEAST_SQUARE keeps a quotient from overflowing. A row depends on others if the square of its
   remainder is below the share DEPENDENT, which lies between round-off and the softest row. */
#ifdef PODSNAP_SINGLE
#define SQRT sqrtf
#define FABS fabsf
#define EPSILON FLT_EPSILON
#define LEAST_SQUARE 1e-30f
#define DEPENDENT 1e-11f
#else
#define SQRT sqrt
#define FABS fabs
#define EPSILON DBL_EPSILON
#define LEAST_SQUARE 1e-280
#define DEPENDENT 1e-20
#endif
