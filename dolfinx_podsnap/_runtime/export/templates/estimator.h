/* Take the UNIT_CONTROLS controls of the step that has just ended and the UNIT_MEASURED readings
   at its end, and write the UNIT_SENSORS estimates. A reading that is NaN is skipped.

   data has UNIT_DATA measured values, or is NULL. Where it is NaN, the problem's own profile runs.
   A control that is NaN keeps its last value. */
void unit_step(unit_state *self, const unit_real *controls, const unit_real *readings,
               const unit_real *data, unit_real *estimates);
