/* One row of a matrix in compressed rows, times a vector. */
static real sparse_dot(const real *values, const position *indices, long count,
                       const real *vector) {
  real sums[2] = {0, 0};
  long k;
  if (count > 4 && (long)(indices[count - 1] - indices[0]) == count - 1)
    return dot(values, vector + indices[0], (int)count);
  for (k = 0; k < count - 1; k += 2) {
    sums[0] += values[k] * vector[indices[k]];
    sums[1] += values[k + 1] * vector[indices[k + 1]];
  }
  if (k < count) sums[0] += values[k] * vector[indices[k]];
  return sums[0] + sums[1];
}
