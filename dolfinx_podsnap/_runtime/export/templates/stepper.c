/* The plant's step. The state's vector is [x, controls, data], with the inputs of the last step. */

#define FIRST_DATUM (STATES + CONTROLS)
#define LENGTH (FIRST_DATUM + DATA_COLUMNS)

/* A value counts as not given if it is NaN or absurdly large. */
static int is_given(real value) { return value > -HUGE_VALUE && value < HUGE_VALUE; }

/* Four sums keep a processor's pipeline full. */
static real dot(const real *a, const real *b, int count) {
  real sums[4] = {0, 0, 0, 0};
  int i;
  for (i = 0; i < count - 3; i += 4) {
    sums[0] += a[i] * b[i];
    sums[1] += a[i + 1] * b[i + 1];
    sums[2] += a[i + 2] * b[i + 2];
    sums[3] += a[i + 3] * b[i + 3];
  }
  for (i = count - count % 4; i < count; ++i) sums[0] += a[i] * b[i];
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

/* Write a column's values at count steps from the given one, each stride apart. */
static void read_schedule(int column, long step, int count, real *values, int stride) {
  long low = column_starts[column], high = column_starts[column + 1];
  const long last = high - 1;
  int i;
  while (high - low > 1) {
    const long middle = low + (high - low) / 2;
    if (knots[middle] <= step) low = middle;
    else high = middle;
  }
  for (i = 0; i < count; ++i, ++step) {
    real value;
    if (low < last && knots[low + 1] <= step) ++low;
    value = knot_values[low];
    if (low < last) {
      const real share = (real)(step - knots[low]) / (real)(knots[low + 1] - knots[low]);
      value += share * (knot_values[low + 1] - value);
    }
    values[i * stride] = value;
  }
}

/* Hold each datum that is given, in place of its own polynomial in the columns. */
static void replace_data(real *columns, const real *data) {
  int i;
  for (i = 0; data && i < DATA_COLUMNS; ++i) {
    const int datum = owners[i];
    if (datum < DATA && is_given(data[datum])) columns[i] = i == datum ? data[datum] : 0;
  }
}

/* Add to a state by Kahan's summation. A slow mode changes by less than its last digit. */
static void add_to_state(unit_state *self, int i, real change) {
  const real total = change + self->carry[i], sum = self->vector[i] + total;
  self->carry[i] = total - (sum - self->vector[i]);
  self->vector[i] = sum;
}

static void start(unit_state *self) {
  memset(self, 0, sizeof *self);
  memcpy(self->vector, initial, sizeof initial);
}

static void advance(unit_state *self, const real *controls, const real *data) {
  real changes[STATES + 1];
  int i;
  for (i = 0; i < CONTROLS; ++i)
    if (is_given(controls[i])) self->vector[STATES + i] = controls[i];
  for (i = 0; i < DATA_COLUMNS; ++i)
    read_schedule(i, self->count, 1, self->vector + FIRST_DATUM + i, 1);
  replace_data(self->vector + FIRST_DATUM, data);
  for (i = 0; i < STATES; ++i) changes[i] = dot(increment + i * LENGTH, self->vector, LENGTH);
  for (i = 0; i < STATES; ++i) add_to_state(self, i, changes[i]);
  if (self->count < LAST_KNOT) ++self->count; /* The schedule has ended, so the count can stop. */
}

static real reading(const unit_state *self, int sensor) {
  return dot(readout + sensor * LENGTH, self->vector, LENGTH);
}

void unit_read(const unit_state *self, real *values) {
  int i;
  for (i = 0; i < SENSORS; ++i) values[i] = reading(self, i);
}
