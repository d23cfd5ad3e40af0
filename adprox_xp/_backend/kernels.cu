// An iteration's vector work in two passes over memory. No headers: NVRTC has none.
// Every scalar argument is a double or a long long, whatever T is.

constexpr int BLOCK = 256;
constexpr int SUMS = 5;

// Both kernels must round x - step * grad alike, so the fused multiply-add is spelled out.
template <typename T>
__device__ __forceinline__ T forward(T x, T grad, T step) {
  return fma(-step, grad, x);
}

template <typename T>
__device__ __forceinline__ T clamp(T v, T lower, T upper) {
  return v > upper ? upper : (v < lower ? lower : v);  // NaN stays NaN
}

// out = prox(x - step * grad) for g = l1 |x| + l2 x^2 / 2 on [lower, upper].
// Bit j of `arrays` says that parameter j comes from its array and not from its scalar.
template <typename T>
__global__ void forward_backward(T* out, const T* x, const T* grad, const T* l1s, const T* l2s,
                                 const T* lowers, const T* uppers, double l1, double l2,
                                 double lower, double upper, long long arrays, double step,
                                 long long n) {
  const T t = (T)step;
  const long long hop = (long long)gridDim.x * blockDim.x;
  for (long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x; i < n; i += hop) {
    const T cut = t * (arrays & 1 ? l1s[i] : (T)l1);
    T v = forward(x[i], grad[i], t);
    v = (v - clamp(v, -cut, cut)) / ((T)1 + t * (arrays & 2 ? l2s[i] : (T)l2));
    out[i] = clamp(v, arrays & 4 ? lowers[i] : (T)lower, arrays & 8 ? uppers[i] : (T)upper);
  }
}

// Squared norms of the residual, x - old_x, grad - old_grad, x and grad. Each block writes its
// own partial sums, so there are no atomics and the order of addition is fixed.
template <typename T>
__global__ void squares(double* partial, const T* old_x, const T* old_grad, const T* x,
                        const T* grad, double step, long long n) {
  __shared__ double warp_sums[SUMS][BLOCK / 32];
  const T t = (T)step;
  double sums[SUMS] = {0, 0, 0, 0, 0};
  const long long hop = (long long)gridDim.x * blockDim.x;
  for (long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x; i < n; i += hop) {
    const T v = forward(old_x[i], old_grad[i], t);
    const T terms[SUMS] = {(v - x[i]) / t + grad[i], x[i] - old_x[i], grad[i] - old_grad[i], x[i],
                           grad[i]};
    for (int j = 0; j < SUMS; ++j) sums[j] += (double)terms[j] * (double)terms[j];
  }
  for (int j = 0; j < SUMS; ++j) {
    for (int h = 16; h > 0; h /= 2) sums[j] += __shfl_down_sync(0xffffffffu, sums[j], h);
    if (threadIdx.x % 32 == 0) warp_sums[j][threadIdx.x / 32] = sums[j];
  }
  __syncthreads();
  if (threadIdx.x < SUMS) {
    double total = 0;
    for (unsigned w = 0; w < blockDim.x / 32; ++w) total += warp_sums[threadIdx.x][w];
    partial[threadIdx.x * gridDim.x + blockIdx.x] = total;
  }
}
