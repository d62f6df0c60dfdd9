/* A Kalman filter in square-root form. The covariance is U'U, with U in factor, row by row. */

#define WIDTH (MEASURED + STATES)
#define HEIGHT (WIDTH + NOISES)

/* y += factor x. The loads come first, so that a compiler may use vectors. */
static void add_scaled(real *y, real factor, const real *x, int count) {
  int i;
  for (i = 0; i < count - 3; i += 4) {
    const real a = y[i] + factor * x[i], b = y[i + 1] + factor * x[i + 1];
    const real c = y[i + 2] + factor * x[i + 2], d = y[i + 3] + factor * x[i + 3];
    y[i] = a, y[i + 1] = b, y[i + 2] = c, y[i + 3] = d;
  }
  for (i = count - count % 4; i < count; ++i) y[i] += factor * x[i];
}

/* Make an array upper triangular by Householder's reflections. It is stored column by column. */
static void triangulate(real *array) {
  int j, k;
  for (j = 0; j < WIDTH; ++j) {
    real *pivot = array + j * HEIGHT + j, diagonal;
    const real square = dot(pivot, pivot, HEIGHT - j);
    if (square < LEAST_SQUARE) continue;
    diagonal = pivot[0] > 0 ? -SQRT(square) : SQRT(square);
    pivot[0] -= diagonal;
    for (k = j + 1; k < WIDTH; ++k) {
      real *column = array + k * HEIGHT + j;
      add_scaled(column, dot(pivot, column, HEIGHT - j) / (diagonal * pivot[0]), pivot, HEIGHT - j);
    }
    pivot[0] = diagonal;
  }
}

/* Take one step, and weigh the readings at its end. Those that are not given are skipped. */
static void update(unit_state *self, const real *controls, const real *data, const real *readings) {
  real whitened[MEASURED + 1] = {0}, usual[MEASURED + 1] = {0}, faded[STATES + 1];
  int i, j;
  advance(self, controls, data);

  /* The rows of the array are the noise, the last covariance, and the process noise. */
  memset(self->array, 0, sizeof self->array);
  for (j = 0; j < MEASURED; ++j) self->array[j * HEIGHT + j] = noise[j];
  for (j = 0; j < WIDTH; ++j) {
    real *column = self->array + j * HEIGHT;
    const real *row = propagation + j * STATES;
    if (j < MEASURED && !is_given(readings[j])) continue;
    for (i = 0; i < STATES; ++i)
      column[MEASURED + i] = dot(self->factor + i * STATES + i, row + i, STATES - i);
    for (i = 0; i < NOISES; ++i) column[WIDTH + i] = process_noise[j * NOISES + i];
  }

  /* The triangle is [[S, G], [0, U]], and the gain is G' inv(S'). */
  triangulate(self->array);
  for (j = 0; j < MEASURED; ++j) {
    const real *column = self->array + j * HEIGHT;
    const real innovation = is_given(readings[j]) ? readings[j] - reading(self, measured[j]) : 0;
    whitened[j] = (innovation - dot(column, whitened, j)) / column[j];
    usual[j] = whitened[j] > USUAL ? USUAL : whitened[j] < -USUAL ? -USUAL : whitened[j];
  }
  for (j = 0; j < STATES; ++j)
    faded[j] = FADING * dot(propagation + (MEASURED + j) * STATES, self->recent, STATES);
  for (j = 0; j < STATES; ++j) {
    const real *column = self->array + (MEASURED + j) * HEIGHT;
    add_to_state(self, j, dot(column, whitened, MEASURED));
    self->recent[j] = faded[j] + dot(column, usual, MEASURED); /* This part may be noise. */
    for (i = 0; i <= j; ++i) self->factor[i * STATES + j] = column[MEASURED + i];
  }
}

void unit_deviations(const unit_state *self, real *values) {
  int i, sensor;
  for (sensor = 0; sensor < SENSORS; ++sensor) {
    real variance = 0;
    for (i = 0; i < STATES; ++i) {
      const real part = dot(self->factor + i * STATES, readout + sensor * LENGTH, STATES);
      variance += part * part;
    }
    values[sensor] = SQRT(variance);
  }
}

void unit_offsets(const unit_state *self, real *values) {
  int i;
  for (i = 0; i < OFFSETS; ++i) values[i] = self->vector[STATES - OFFSETS + i];
}
