// An iteration's vector work, in few passes over memory. No headers: NVRTC has none.
// Every scalar argument is a double or a long long, whatever T is.

constexpr int BLOCK = 256;

#define FOR_EACH(i, n)                                                    \
  for (long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x; i < n; \
       i += (long long)gridDim.x * blockDim.x)

__device__ __forceinline__ double square(double v) { return v * v; }

// `forward_backward` and `squares` must round x - step * grad alike, so the fma is spelled out.
template <typename T>
__device__ __forceinline__ T forward(T x, T grad, T step) {
  return fma(-step, grad, x);
}

template <typename T>
__device__ __forceinline__ T clamp(T v, T lower, T upper) {
  return v > upper ? upper : (v < lower ? lower : v);  // NaN stays NaN
}

// Each block writes its own partial sums, so there are no atomics and the order is fixed.
template <int SUMS>
__device__ void write_sums(double* partial, double (&sums)[SUMS]) {
  __shared__ double warp_sums[SUMS][BLOCK / 32];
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

// out = prox(x - step * grad) for g = l1 |x| + l2 x^2 / 2 on [lower, upper].
// Bit j of `arrays` says that parameter j comes from its array and not from its scalar.
template <typename T>
__global__ void forward_backward(T* out, const T* x, const T* grad, const T* l1s, const T* l2s,
                                 const T* lowers, const T* uppers, double l1, double l2,
                                 double lower, double upper, long long arrays, double step,
                                 long long n) {
  const T t = (T)step;
  FOR_EACH(i, n) {
    const T cut = t * (arrays & 1 ? l1s[i] : (T)l1);
    T v = forward(x[i], grad[i], t);
    v = (v - clamp(v, -cut, cut)) / ((T)1 + t * (arrays & 2 ? l2s[i] : (T)l2));
    out[i] = clamp(v, arrays & 4 ? lowers[i] : (T)lower, arrays & 8 ? uppers[i] : (T)upper);
  }
}

// Squared norms of the residual, x - old_x, grad - old_grad, x and grad.
template <typename T>
__global__ void squares(double* partial, const T* old_x, const T* old_grad, const T* x,
                        const T* grad, double step, long long n) {
  const T t = (T)step;
  double sums[5] = {};
  FOR_EACH(i, n) {
    const T v = forward(old_x[i], old_grad[i], t);
    const T terms[5] = {(v - x[i]) / t + grad[i], x[i] - old_x[i], grad[i] - old_grad[i], x[i],
                        grad[i]};
    for (int j = 0; j < 5; ++j) sums[j] += square(terms[j]);
  }
  write_sums(partial, sums);
}

// The rest serve three terms. splitting.py says what each one computes.

template <typename T>
__global__ void reflected(T* out, const T* p, const T* x, const T* grad, const T* pull, double step,
                          double scale, long long n) {
  FOR_EACH(i, n) out[i] = (T)scale * (forward(x[i], grad[i] + pull[i], (T)step) + (x[i] - p[i]));
}

template <typename T>
__global__ void relaxed(double* partial, T* out, const T* old, const T* target, double weight,
                        long long n) {
  double sums[2] = {};
  FOR_EACH(i, n) {
    const T difference = target[i] - old[i];
    out[i] = old[i] + (T)weight * difference;
    sums[0] += square(difference);
    sums[1] += square(target[i]);
  }
  write_sums(partial, sums);
}

template <typename T>
__global__ void primal_update(double* partial, T* next_p, T* next_pull, const T* old_x,
                              const T* old_grad, const T* p, const T* pull, const T* x,
                              const T* grad, const T* new_pull, double step, double weight,
                              long long n) {
  double sums[7] = {};
  FOR_EACH(i, n) {
    const T dp = forward(x[i], grad[i] + new_pull[i], (T)step) - p[i];
    const T dpull = new_pull[i] - pull[i];
    next_p[i] = p[i] + (T)weight * dp;
    next_pull[i] = pull[i] + (T)weight * dpull;
    const T terms[6] = {dp, dpull, x[i] - old_x[i], grad[i] - old_grad[i], x[i], grad[i]};
    for (int j = 0; j < 6; ++j) sums[j] += square(terms[j]);
    sums[6] += (double)new_pull[i] * (double)x[i];
  }
  write_sums(partial, sums);
}
