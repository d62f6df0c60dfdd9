/* The limits on the controls alone: lower <= u <= upper, and rows
   hard_rows u - hard_changes last <= level. If they conflict, the bounds come first, and then the
   rows in their order. The rates come last, from FIRST_RATE on. */

static real clip(real value, real low, real high) {
  return value > high ? high : value > low ? value : low;
}

/* Move a control to the nearest point of the box that keeps the row, if there is one. */
static void project(real *control, const real *row, real level, const real *low, const real *high) {
  real direction[CONTROLS];
  int i, pass;
  for (pass = 0; pass < CONTROLS; ++pass) {
    const real excess = dot(row, control, CONTROLS) - level;
    real square;
    for (i = 0; i < CONTROLS; ++i)
      direction[i] = (row[i] > 0 ? control[i] > low[i] : control[i] < high[i]) ? row[i] : 0;
    square = dot(direction, direction, CONTROLS);
    if (excess <= 0 || square <= 0) return;
    for (i = 0; i < CONTROLS; ++i)
      control[i] = clip(control[i] - excess / square * direction[i], low[i], high[i]);
  }
}

/* Make a control keep the limits of one row of the schedule. Rates count unless last is NULL. */
static void make_admissible(real *control, const real *last, const real *ahead) {
  const real *upper = ahead + FIRST_HARD_LEVEL;
  const int count = last ? HARD_ROWS : FIRST_RATE;
  real lower[CONTROLS], low[CONTROLS], high[CONTROLS], levels[HARD_ROWS + 1];
  int i;
  for (i = 0; i < CONTROLS; ++i) {
    low[i] = lower[i] = -upper[CONTROLS + i] < upper[i] ? -upper[CONTROLS + i] : upper[i];
    high[i] = upper[i];
  }
  for (i = 0; i < count; ++i) {
    const int only = only_controls[i];
    levels[i] = upper[2 * CONTROLS + i];
    if (last) levels[i] += dot(hard_changes + i * CONTROLS, last, CONTROLS);
    if (only >= 0) { /* A row on one control narrows its interval, but never empties it. */
      const real factor = hard_rows[i * CONTROLS + only];
      (factor > 0 ? high : low)[only] = clip(levels[i] / factor, low[only], high[only]);
    }
  }
  for (i = 0; i < CONTROLS; ++i) control[i] = clip(control[i], low[i], high[i]);
  for (i = count - 1; i >= 0; --i)
    if (only_controls[i] < 0) project(control, hard_rows + i * CONTROLS, levels[i], low, high);
  for (i = FIRST_RATE - 1; i >= 0; --i)
    if (only_controls[i] < 0) project(control, hard_rows + i * CONTROLS, levels[i], lower, upper);
}

/* Write controls for the horizon that head at once for the tightest limits ahead. */
static void retreat(real *controls, const real *last, const real *ahead) {
  real goal[CONTROLS];
  int k;
  memcpy(goal, last, sizeof goal);
  for (k = HORIZON - 1; k >= 0; --k) make_admissible(goal, NULL, ahead + k * COLUMNS);
  for (k = 0; k < HORIZON; ++k, last = controls, controls += CONTROLS) {
    memcpy(controls, goal, sizeof goal);
    make_admissible(controls, last, ahead + k * COLUMNS);
  }
}
