/* Written by dolfinx_podsnap. It is C99, allocates no memory, and needs only libm.

   Define PODSNAP_SINGLE for single precision, in every file that includes this one. Do not
   compile with -ffast-math, which removes the tests for NaN. */

#ifndef UNIT_EXPORT_INCLUDED
#define UNIT_EXPORT_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

#ifdef PODSNAP_SINGLE
typedef float unit_real;
#else
typedef double unit_real;
#endif

$definitions

/* All that changes as it runs. Declare one for each instance, best as static. Its members are
   private. Some are one longer than is needed, since C has no empty arrays. */
typedef struct {
$members
} unit_state;

/* Go to the initial state and the first time. Call this before the first step. */
void unit_reset(unit_state *self);

/* Write every sensor's present value, or its estimate: UNIT_SENSORS numbers. */
void unit_read(const unit_state *self, unit_real *values);

$declarations
#ifdef __cplusplus
}
#endif

#endif
