/* The controller's step. Its parameters are the estimator's vector, its recent corrections, and
   the schedule's rows over the horizon. A sparse matrix turns them into the programme's
   unconstrained optimum and its levels. */

#define FIRST_ROW (LENGTH + STATES)

static void look_ahead(unit_state *self, const real *targets, const real *data) {
  real *ahead = self->parameters + FIRST_ROW;
  int i, k;
  memcpy(self->parameters, self->vector, LENGTH * sizeof(real));
  for (i = 0; i < STATES; ++i) self->parameters[LENGTH + i] = self->recent[i];
  for (i = 0; i < COLUMNS; ++i) read_schedule(i, self->count, HORIZON, ahead + i, COLUMNS);
  for (k = 0; k < HORIZON; ++k, ahead += COLUMNS) {
    replace_data(ahead, data);
    for (i = 0; targets && i < TARGETS; ++i)
      if (is_given(targets[i])) ahead[target_columns[i]] = targets[i];
  }
  for (i = 0; i < UNKNOWNS + ROWS; ++i) {
    const long first = affine_starts[i], count = affine_starts[i + 1] - first;
    self->vectors[i] =
        sparse_dot(affine_values + first, affine_indices + first, count, self->parameters);
  }
}

/* Write the first control of the optimum. Hard limits that conflict are relaxed until they admit a
   retreat to the tightest limits ahead, which is also the answer if the solver does not finish. */
static int optimise(unit_state *self, real *wish) {
  real *levels = self->vectors + UNKNOWNS, *point = self->unknowns;
  const int status = solve(self, self->vectors, levels);
  int i;
  if (status >= UNIT_INFEASIBLE) {
    retreat(point, self->last, self->parameters + FIRST_ROW);
    memcpy(wish, point, sizeof self->last);
    if (status == UNIT_ITERATION_LIMIT) return status;
    for (i = HORIZON * CONTROLS; i < UNKNOWNS; ++i) point[i] = point[i - CONTROLS];
    for (i = 0; i < UNKNOWNS; ++i) point[i] /= scales[i];
    for (i = 0; i < ROWS; ++i) {
      const real needed = row_times(i, point) + ROOM;
      if (softness[i] <= 0 && levels[i] < needed) levels[i] = needed;
    }
    if (solve(self, self->vectors, levels) >= UNIT_INFEASIBLE) return status;
  }
  for (i = 0; i < CONTROLS; ++i) wish[i] = scales[i] * self->unknowns[i];
  return status;
}

void unit_reset(unit_state *self) {
  start(self);
  memcpy(self->last, initial + STATES, sizeof self->last);
}

int unit_step(unit_state *self, const real *readings, const real *targets, const real *data,
              real *controls) {
  real wish[CONTROLS];
  int i, status;
  if (self->has_started) update(self, self->last, self->last_data, readings);
  look_ahead(self, targets, data);
  status = optimise(self, wish);
  for (i = 0; i < MEASURED; ++i)
    if (status == UNIT_OPTIMAL && !is_given(readings[i])) status = UNIT_READING_SKIPPED;
  make_admissible(wish, self->last, self->parameters + FIRST_ROW);
  for (i = 0; i < DATA; ++i) self->last_data[i] = data ? data[i] : HUGE_VALUE;
  memcpy(self->last, wish, sizeof wish);
  memcpy(controls, wish, sizeof wish);
  self->has_started = 1;
  return status;
}
