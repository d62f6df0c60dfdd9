void unit_reset(unit_state *self) { start(self); }

void unit_step(unit_state *self, const real *controls, const real *data, real *readings) {
  advance(self, controls, data);
  unit_read(self, readings);
}
