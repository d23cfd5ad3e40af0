// Sums and extremes over lanes, a block or the grid. No headers: NVRTC has none.
// They are in double precision and in a fixed order, so a run can be repeated exactly.

enum Kind { SUM, MAX, MIN };

__device__ __forceinline__ double neutral(int kind) {
  const double infinity = __longlong_as_double(0x7ff0000000000000LL);
  return kind == SUM ? 0.0 : (kind == MAX ? -infinity : infinity);
}

__device__ __forceinline__ double fold(int kind, double a, double b) {
  if (kind == SUM) return a + b;
  return a != a || (kind == MAX ? a > b : a < b) ? a : b;  // NaN stays NaN
}

// Over each run of `lanes` threads, a power of two. The whole warp must call it.
__device__ __forceinline__ double across_lanes(int kind, double v, int lanes) {
  for (int h = lanes / 2; h > 0; h /= 2) v = fold(kind, v, __shfl_xor_sync(0xffffffffu, v, h));
  return v;
}

// The result is in thread 0. The block is made of whole warps.
__device__ __forceinline__ double across_block(int kind, double v) {
  __shared__ double of_warps[32];
  v = across_lanes(kind, v, 32);
  if (blockDim.x == 32) return v;
  __syncthreads();
  if (threadIdx.x % 32 == 0) of_warps[threadIdx.x / 32] = v;
  __syncthreads();
  if (threadIdx.x == 0)
    for (unsigned w = 1; w < blockDim.x / 32; ++w) v = fold(kind, v, of_warps[w]);
  return v;
}

// Each of `parts` blocks brings its own n values. The last to arrive combines them all, and gets
// true in its thread 0, which has the results. `arrived` starts at 0 and is left so.
__device__ __forceinline__ bool across_parts(int n, const int* kinds, double* v, unsigned part,
                                             unsigned parts, volatile double* partial,
                                             unsigned* arrived) {
  __shared__ bool is_last;
#pragma unroll
  for (int j = 0; j < n; ++j) v[j] = across_block(kinds[j], v[j]);
  if (parts == 1) return threadIdx.x == 0;
  __syncthreads();
  if (threadIdx.x == 0) {
#pragma unroll
    for (int j = 0; j < n; ++j) partial[j * parts + part] = v[j];
    __threadfence();
    is_last = atomicAdd(arrived, 1u) == parts - 1;
    if (is_last) atomicExch(arrived, 0u);
    __threadfence();
  }
  __syncthreads();
  if (!is_last) return false;
#pragma unroll
  for (int j = 0; j < n; ++j) {
    v[j] = neutral(kinds[j]);
    for (unsigned k = threadIdx.x; k < parts; k += blockDim.x)
      v[j] = fold(kinds[j], v[j], partial[j * parts + k]);
    v[j] = across_block(kinds[j], v[j]);
  }
  return threadIdx.x == 0;
}
