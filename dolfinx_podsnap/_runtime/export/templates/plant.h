/* Hold UNIT_CONTROLS controls for one step, and write the UNIT_SENSORS readings at its end.

   data has UNIT_DATA measured values, or is NULL. Where it is NaN, the problem's own profile runs.
   A control that is NaN keeps its last value. */
void unit_step(unit_state *self, const unit_real *controls, const unit_real *data,
               unit_real *readings);
