// The kernel of faces.py, which names the type Real. A thread factors one row's system.
// Its scratch entries lie `rows` apart, so that neighbouring threads read neighbouring memory.

extern "C" __global__ void solve_faces(
    const Real* matrices, long long matrix_stride, const Real* diagonals, long long diagonal_stride,
    const bool* is_free, const Real* sides, int side_count, long long rows, int size,
    int* places, Real* factors, Real* out) {
  const long long row = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (row >= rows) return;
  const Real* matrix = matrices + row * matrix_stride;
  auto at = [&](int i) -> int& { return places[i * rows + row]; };
  auto factor = [&](int i, int j) -> Real& { return factors[(i * (i + 1) / 2 + j) * rows + row]; };

  int count = 0;
  for (int j = 0; j < size; ++j)
    if (is_free[row * size + j]) at(count++) = j;
  for (int i = 0; i < count; ++i)
    for (int j = 0; j <= i; ++j) {
      Real rest = matrix[at(i) * size + at(j)];
      if (i == j) rest += diagonals[row * diagonal_stride + at(i)];
      for (int k = 0; k < j; ++k) rest -= factor(i, k) * factor(j, k);
      factor(i, j) = j < i ? rest / factor(j, j) : sqrt(rest > 0 ? rest : (Real)-1);
    }

  for (int side = 0; side < side_count; ++side) {
    const long long first = (side * rows + row) * size;
    Real* d = out + first;
    for (int j = 0; j < size; ++j) d[j] = 0;
    for (int i = 0; i < count; ++i) {
      Real rest = sides[first + at(i)];
      for (int k = 0; k < i; ++k) rest -= factor(i, k) * d[at(k)];
      d[at(i)] = rest / factor(i, i);
    }
    for (int i = count - 1; i >= 0; --i) {
      const Real entry = d[at(i)] /= factor(i, i);
      for (int k = 0; k < i; ++k) d[at(k)] -= factor(i, k) * entry;
    }
  }
}
