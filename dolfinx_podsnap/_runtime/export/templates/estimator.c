void unit_reset(unit_state *self) { start(self); }

void unit_step(unit_state *self, const real *controls, const real *readings, const real *data,
               real *estimates) {
  update(self, controls, data, readings);
  unit_read(self, estimates);
}
