// The kernels of sparse.py, which names the types Entry, Place and Real.
// Threads share out the entries and not the lines, whose lengths may be very uneven.

enum Task { GATHER, SCATTER, SPREAD, WRITE_OUT };
constexpr int RUN = 8;  // neighbouring entries that one thread takes

#define LINES                                                                                  \
  const Entry *__restrict__ values, const Place *__restrict__ places,                          \
      const Place *__restrict__ starts, const Place *__restrict__ lines,                       \
      const long long *__restrict__ index, const Place *__restrict__ offsets, long long count, \
      long long stored
#define FIRST (blockIdx.x * (long long)blockDim.x + threadIdx.x)
#define STRIDE (gridDim.x * (long long)blockDim.x)

// The last of the lines from `low` on that starts no later than entry e.
__device__ __forceinline__ long long line_of(long long e, const Place* offsets, long long low,
                                             long long count) {
  if (offsets[low + 1] > e) return low;
  for (long long high = count; high - low > 1;) {
    const long long middle = (low + high) / 2;
    if (offsets[middle] <= e) low = middle;
    else high = middle;
  }
  return low;
}

// x and out have `width` columns. Sums are in double precision, but in no fixed order.
extern "C" __global__ void walk(LINES, int task, long long width, const Real* __restrict__ x,
                                const Real* __restrict__ means, double* out) {
  const long long total = offsets ? offsets[count] : stored;
  const long long work = (total + RUN - 1) / RUN * width;
  for (long long t = FIRST; t - threadIdx.x % 32 < work; t += STRIDE) {
    const long long c = t % width, first = t / width * RUN;
    long long line = 0;
    double sum = 0;
    for (long long e = first; e < first + RUN && e < total; ++e) {
      const long long next = offsets ? line_of(e, offsets, line, count) : lines[e];
      if (next != line && sum != 0) atomicAdd(&out[line * width + c], sum), sum = 0;
      line = next;
      const long long at = index ? starts[index[line]] + (e - offsets[line]) : e;
      const long long place = places[at];
      const double value = values[at];
      if (task == GATHER) {
        sum += value * x[place * width + c];
      } else if (task == SPREAD) {
        const double away = means ? value - means[line] : value;
        sum += x[place] * (c ? 1.0 : away * away);
      } else if (task == WRITE_OUT) {
        atomicAdd(&out[place * count + line], value);
      } else if (x[line * width + c] != 0) {
        atomicAdd(&out[place * width + c], value * x[line * width + c]);
      }
    }
    // A warp within one long line makes one addition to it.
    if (task == GATHER && width == 1 && across_lanes(MIN, line, 32) == across_lanes(MAX, line, 32)) {
      sum = across_lanes(SUM, sum, 32);
      if (threadIdx.x % 32) sum = 0;
    }
    if (sum != 0) atomicAdd(&out[line * width + c], sum);
  }
}

__device__ __forceinline__ int next_of(int* counter) { return atomicAdd(counter, 1); }
__device__ __forceinline__ long long next_of(long long* counter) {
  return atomicAdd((unsigned long long*)counter, 1ull);
}

extern "C" __global__ void tally(LINES, Place* counts) {
  for (long long e = FIRST; e < stored; e += STRIDE) next_of(&counts[places[e]]);
}

// Each entry goes to the next free slot of the line that its place becomes.
extern "C" __global__ void deal(LINES, Place* slots, Entry* new_values, Place* new_places) {
  for (long long e = FIRST; e < stored; e += STRIDE) {
    const long long slot = next_of(&slots[places[e]]);
    new_values[slot] = values[e];
    new_places[slot] = offsets ? line_of(e, offsets, 0, count) : lines[e];
  }
}
