/* Write the standard deviations of the UNIT_SENSORS estimates. */
void unit_deviations(const unit_state *self, unit_real *values);

/* Write the UNIT_OFFSETS estimated offsets. */
void unit_offsets(const unit_state *self, unit_real *values);
