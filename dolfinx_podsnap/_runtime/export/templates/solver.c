/* A dual active-set method for

       minimise  v'Hv/2 + f'v + sum(s_i^2 / softness_i)/2   subject to  A v - s <= b,

   after Goldfarb and Idnani (1983) and Arnstrom, Bemporad and Axehill (2022). It keeps
   v = -inv(H) (f + A_W' multipliers) with no negative multiplier, where W is the working set, and
   starts from the last step's. inv(H) = Z Z' is fixed. R is the upper triangle with
   R'R = A_W inv(H) A_W' + diag(softness_W). Both triangles are packed column by column. */

enum { FREE, WORKING, IGNORED }; /* A row is ignored if only round-off violates it. */

#define COLUMN(triangle, j) ((triangle) + (long)(j) * ((j) + 1) / 2)
#define TOLERANCE (16 * EPSILON) /* A row's residual cannot be computed more exactly. */
#define LOOSE 256                /* In a nearly singular R, so many tolerances are round-off. */
#define MOST_CORRECTIONS 4       /* Iterative refinement has converged by then, or never will. */

static real row_times(int row, const real *vector) {
  const long first = row_starts[row];
  return sparse_dot(row_values + first, row_indices + first, row_starts[row + 1] - first, vector);
}

static void add_row(real *vector, real factor, int row) {
  long k;
  for (k = row_starts[row]; k < row_starts[row + 1]; ++k)
    vector[row_indices[k]] += factor * row_values[k];
}

/* Multiply by Z', and by Z, in place. */
static void times_z_transposed(real *vector) {
  int j;
  for (j = UNKNOWNS - 1; j >= 0; --j) vector[j] = dot(COLUMN(inverse_factor, j), vector, j + 1);
}

static void times_z(real *vector) {
  int j;
  for (j = 0; j < UNKNOWNS; ++j) {
    add_scaled(vector, vector[j], COLUMN(inverse_factor, j), j);
    vector[j] *= COLUMN(inverse_factor, j)[j];
  }
}

/* Solve with R', and with R, in place. */
static void solve_r_transposed(const unit_state *self, real *vector) {
  int j;
  for (j = 0; j < self->active; ++j) {
    const real *column = COLUMN(self->triangle, j);
    vector[j] = (vector[j] - dot(column, vector, j)) / column[j];
  }
}

static void solve_r(const unit_state *self, real *vector) {
  int j;
  for (j = self->active - 1; j >= 0; --j) {
    vector[j] /= COLUMN(self->triangle, j)[j];
    add_scaled(vector, -vector[j], COLUMN(self->triangle, j), j);
  }
}

/* v -= inv(H) A_W' (factor weights). */
static void move(unit_state *self, real factor, const real *weights) {
  int i;
  memset(self->work, 0, sizeof self->work);
  for (i = 0; i < self->active; ++i) add_row(self->work, factor * weights[i], self->working[i]);
  times_z_transposed(self->work);
  times_z(self->work);
  add_scaled(self->unknowns, -1, self->work, UNKNOWNS);
}

/* Take a row out of the working set. Givens' rotations make R triangular again. */
static void drop(unit_state *self, int place) {
  real *cosines = self->step, *sines = self->combination;
  int i, j;
  self->standing[self->working[place]] = FREE;
  for (j = place; j < self->active - 1; ++j) {
    real *next = COLUMN(self->triangle, j + 1), length;
    for (i = place; i < j; ++i) {
      const real upper = next[i];
      next[i] = cosines[i] * upper + sines[i] * next[i + 1];
      next[i + 1] = cosines[i] * next[i + 1] - sines[i] * upper;
    }
    length = SQRT(next[j] * next[j] + next[j + 1] * next[j + 1]);
    cosines[j] = next[j] / length, sines[j] = next[j + 1] / length, next[j] = length;
    memcpy(COLUMN(self->triangle, j), next, (size_t)(j + 1) * sizeof(real));
    self->working[j] = self->working[j + 1];
    self->multipliers[j] = self->multipliers[j + 1];
  }
  --self->active;
}

/* Write the column that a row would add to R, and the combination of working rows that is nearest
   to it. This is Gram-Schmidt, repeated while it cancels. Return 0 if the row depends on them. */
static int orthogonalise(unit_state *self, int row) {
  real *column = COLUMN(self->triangle, self->active), *weights = self->combination;
  real square = 0, first = 0;
  const int count = self->active;
  int i, pass;
  for (i = 0; i < count; ++i) column[i] = weights[i] = 0;
  for (pass = 0;; ++pass) {
    const real before = square;
    memset(self->work, 0, sizeof self->work);
    add_row(self->work, 1, row);
    for (i = 0; pass && i < count; ++i) add_row(self->work, -weights[i], self->working[i]);
    times_z_transposed(self->work);
    square = dot(self->work, self->work, UNKNOWNS) + softness[row];
    for (i = 0; i < count; ++i) square += softness[self->working[i]] * weights[i] * weights[i];
    if (pass == 0) first = square;
    else if (pass == MOST_CORRECTIONS || 4 * square > before) break;
    times_z(self->work);
    for (i = 0; i < count; ++i)
      self->step[i] =
          row_times(self->working[i], self->work) - softness[self->working[i]] * weights[i];
    solve_r_transposed(self, self->step);
    add_scaled(column, 1, self->step, count);
    if (pass == 0 && 16 * (square - dot(column, column, count)) > square) {
      square -= dot(column, column, count);
      break;
    }
    solve_r(self, self->step);
    add_scaled(weights, 1, self->step, count);
  }
  column[count] = SQRT(square);
  return softness[row] > 0 || square > DEPENDENT * first * (1 + dot(weights, weights, count));
}

/* Put a violated row into the working set. While it depends on the others, it takes over their
   multipliers until one is zero and leaves. Return 0 if none does: no point keeps all the rows. */
static int add(unit_state *self, int row) {
  real multiplier = 0;
  while (!orthogonalise(self, row) || self->active == MOST_ACTIVE) {
    const real *weights = self->combination;
    const real least = SQRT(DEPENDENT * dot(weights, weights, self->active));
    real length = 0;
    int i, blocking = -1;
    for (i = 0; i < self->active; ++i)
      if (weights[i] > least && (blocking < 0 || self->multipliers[i] < length * weights[i]))
        length = self->multipliers[i] / weights[i], blocking = i;
    if (blocking < 0) return 0;
    add_scaled(self->multipliers, -length, weights, self->active);
    multiplier += length;
    drop(self, blocking);
    ++self->iterations;
  }
  self->standing[row] = WORKING;
  self->working[self->active] = row;
  self->multipliers[self->active++] = multiplier;
  return 1;
}

/* Move towards the point at which the working rows hold, whose residuals are in step. Return the
   place of the row whose multiplier reaches zero on the way, or -1. */
static int approach(unit_state *self) {
  real length = 1;
  int i, blocking = -1;
  solve_r_transposed(self, self->step);
  solve_r(self, self->step);
  for (i = 0; i < self->active; ++i)
    if (self->step[i] < 0 && self->multipliers[i] + length * self->step[i] < 0)
      length = self->multipliers[i] > 0 ? -self->multipliers[i] / self->step[i] : 0, blocking = i;
  add_scaled(self->multipliers, length, self->step, self->active);
  if (length > 0) move(self, length, self->step);
  return blocking;
}

/* Write the residuals of the working rows to step, and return the largest, or NaN. */
static real measure(unit_state *self, const real *levels) {
  real worst = 0;
  int i;
  for (i = 0; i < self->active; ++i) {
    const int row = self->working[i];
    self->step[i] =
        row_times(row, self->unknowns) - softness[row] * self->multipliers[i] - levels[row];
    if (!(FABS(self->step[i]) <= worst) && !isnan(worst)) worst = FABS(self->step[i]);
  }
  return worst;
}

static void begin(unit_state *self, const real *unconstrained, const real *levels) {
  int i;
  memset(self->standing, FREE, sizeof self->standing);
  for (i = self->active - 1; i >= 0; --i) {
    self->standing[self->working[i]] = WORKING;
    if (!is_given(levels[self->working[i]])) drop(self, i); /* Its limit has ended. */
  }
  memcpy(self->unknowns, unconstrained, sizeof self->unknowns);
  if (self->active > 0) move(self, 1, self->multipliers);
}

/* Solve for the unconstrained optimum -inv(H) f and the levels b, and return a status. */
static int solve(unit_state *self, const real *unconstrained, const real *levels) {
  int i, corrections = 0, newest = -1, has_restarted = 0, status = UNIT_ITERATION_LIMIT;
  begin(self, unconstrained, levels);
  for (self->iterations = 1; self->iterations <= MOST_ITERATIONS; ++self->iterations) {
    const real size = SQRT(dot(self->unknowns, self->unknowns, UNKNOWNS) / UNKNOWNS);
    const real tolerance = TOLERANCE * (1 + size), residual = measure(self, levels);
    real worst = 4 * tolerance;
    if (residual > tolerance && corrections < MOST_CORRECTIONS) {
      const int blocking = approach(self), row = blocking < 0 ? -1 : self->working[blocking];
      corrections = blocking < 0 ? corrections + 1 : 0;
      if (blocking >= 0) drop(self, blocking);
      /* Without round-off the row that has just joined never leaves at once. It would cycle. */
      if (row >= 0 && row == newest && residual < LOOSE * tolerance) self->standing[row] = IGNORED;
      newest = -1;
      continue;
    }
    if (!is_given(size) || !(residual <= LOOSE * tolerance)) { /* Round-off has spoilt R. */
      if (has_restarted++) break;
      self->active = corrections = 0;
      begin(self, unconstrained, levels);
      continue;
    }
    for (i = 0, newest = -1; i < ROWS; ++i)
      if (self->standing[i] == FREE && levels[i] < HUGE_VALUE) {
        const real excess = row_times(i, self->unknowns) - levels[i];
        if (excess > worst) worst = excess, newest = i;
      }
    if (newest < 0) {
      for (i = 0; i < self->active; ++i)
        if (softness[self->working[i]] * self->multipliers[i] > margins[self->working[i]])
          return UNIT_LIMIT_VIOLATED;
      return UNIT_OPTIMAL;
    }
    corrections = 0;
    if (!add(self, newest)) {
      if (worst > LOOSE * tolerance) {
        status = UNIT_INFEASIBLE;
        break;
      }
      self->standing[newest] = IGNORED;
    }
  }
  self->active = 0;
  return status;
}
