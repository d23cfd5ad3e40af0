// The kernel of brackets.py, which names the types Real and Bits, an integer as wide.
// It bisects the numbers in the order of their bits, and skips from each trial to the next knot.

struct Search {  // all 0 at the start
  unsigned tickets, rounds, arrived, is_over;
  long long low, high;  // the knots that are still open lie between these
};

struct Parameter {
  const Real* each;
  double all;
  __device__ Real operator[](long long i) const { return each ? each[i] : (Real)all; }
};

constexpr Bits LARGEST = ~((Bits)1 << (8 * sizeof(Bits) - 1));

__device__ __forceinline__ long long rank_of(Real value) {
  Bits bits;
  memcpy(&bits, &value, sizeof bits);
  return bits < 0 ? -(long long)(bits & LARGEST) : bits;
}

__device__ __forceinline__ Real of_rank(long long rank) {
  const Bits bits = rank < 0 ? -rank : rank;
  Real value;
  memcpy(&value, &bits, sizeof bits);
  return rank < 0 ? -value : value;
}

// `parts` blocks share a line. Each takes tickets for a part of a round, and waits only for earlier
// tickets, which running blocks hold; so the blocks need not all be running at once.
extern "C" __global__ void bracket(const Real* __restrict__ v, long long length, unsigned parts,
                                   Parameter lower, Parameter upper, Parameter total,
                                   Search* searches, double* partial, Real* left, Real* right) {
  __shared__ Search own;
  __shared__ unsigned part, is_over;
  __shared__ long long trial;
  const long long line = blockIdx.x / parts;
  Search* search = parts == 1 ? &own : searches + line;
  volatile Search* now = search;
  const int kinds[] = {SUM, MAX, MIN};
  const Real infinity = neutral(MIN);
  if (threadIdx.x == 0) own = Search{};
  for (;;) {
    if (threadIdx.x == 0) {
      const unsigned ticket = atomicAdd(&search->tickets, 1u);
      while (now->rounds < ticket / parts && !now->is_over) continue;
      __threadfence();
      part = ticket % parts, is_over = now->is_over;
      trial = (now->low & now->high) + ((now->low ^ now->high) >> 1);
    }
    __syncthreads();
    if (is_over) return;
    const long long rank = trial;
    const unsigned mine = part;
    const Real t = of_rank(rank);
    double found[] = {0, -infinity, infinity};  // the sum, and the knots at or below t and above it
    for (long long j = mine * blockDim.x + threadIdx.x; j < length; j += parts * blockDim.x) {
      const long long i = line * length + j;
      const Real least = lower[i], most = upper[i], x = v[i] - t, knots[] = {v[i] - most, v[i] - least};
      found[0] += x < least ? least : (x > most ? most : x);
      for (const Real knot : knots) {
        if (knot <= t && knot > found[1]) found[1] = knot;
        if (knot > t && knot < found[2]) found[2] = knot;
      }
    }
    if (across_parts(3, kinds, found, mine, parts, partial + 3 * parts * line, &search->arrived)) {
      const Real below = found[1], above = found[2];
      long long low = now->low, high = now->high;
      if (now->rounds == 0) {
        high = rank_of(infinity) - 1, low = -high;
        left[line] = -infinity, right[line] = infinity;
      }
      if ((Real)found[0] >= total[line]) {
        left[line] = below, low = max(rank + 1, rank_of(above));
      } else {
        right[line] = below == t ? t : above, high = min(rank - 1, rank_of(below));
      }
      now->low = low, now->high = high, now->is_over = low > high;
      __threadfence();
      now->rounds = now->rounds + 1;
    }
    __syncthreads();
  }
}
