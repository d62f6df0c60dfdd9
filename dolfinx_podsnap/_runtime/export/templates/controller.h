/* How a step went, from best to worst. The controls are admissible in every case. */
enum {
  UNIT_OPTIMAL,
  UNIT_READING_SKIPPED,
  UNIT_LIMIT_VIOLATED, /* A soft limit cannot be kept over the horizon. */
  UNIT_INFEASIBLE,     /* The hard limits conflict within it. */
  UNIT_ITERATION_LIMIT
};

/* Take the UNIT_MEASURED present readings, write the UNIT_CONTROLS controls for the next step, and
   return the status. A reading that is NaN is skipped.

   targets has UNIT_TARGETS values and data has UNIT_DATA. Either may be NULL. Where one is NaN, the
   problem's own profile runs. */
int unit_step(unit_state *self, const unit_real *readings, const unit_real *targets,
              const unit_real *data, unit_real *controls);
