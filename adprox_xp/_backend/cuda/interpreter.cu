// The kernel of interpreter.py, which defines the names in capitals.
// Every value is held in a double, which is exact for float32, for flags and for indices.

struct Step {
  unsigned char form, kind, work, argument, a, b, c, place;
};

struct Task {
  long long arguments[MOST_ARGUMENTS];  // pointers, and the bits of doubles
  Step steps[MOST_STEPS];
  int ends[MOST_LOOPS + 1], sizes[MOST_LOOPS], kinds[MOST_TOTALS], loops, totals, results;
};

template <typename T>
__device__ __forceinline__ T of_reals(int form, T a, T b, T c) {
  switch (form) { OF_REALS }
  return 0;
}

__device__ __forceinline__ long long of_integers(int form, long long a, long long b, long long c) {
  switch (form) { OF_INTEGERS }
  return 0;
}

__device__ __forceinline__ double converted(int kind, double value) {
#define CASE(number, T) case number: return (T)value;
  switch (kind) { EACH_TYPE(CASE) }
#undef CASE
  return 0;
}

__device__ __forceinline__ double loaded(int kind, long long array, long long index) {
#define CASE(number, T) case number: return ((const T*)array)[index];
  switch (kind) { EACH_TYPE(CASE) }
#undef CASE
  return 0;
}

__device__ __forceinline__ void store(int kind, long long array, long long index, double value) {
#define CASE(number, T) case number: ((T*)array)[index] = (T)value; break;
  switch (kind) { EACH_TYPE(CASE) }
#undef CASE
}

extern "C" __global__ void __launch_bounds__(256) interpret(const Task task) {
  double values[MOST_VALUES], totals[MOST_TOTALS];
  int kinds[MOST_TOTALS];
  for (int j = 0; j < task.totals; ++j) totals[j] = neutral(kinds[j] = task.kinds[j]);
  values[0] = 0;
  const long long first = blockIdx.x * blockDim.x + threadIdx.x, stride = gridDim.x * blockDim.x;

  // The last steps are a loop over one entry, for the thread that has the totals.
  for (int loop = 0; loop <= task.loops; ++loop) {
    long long i = first, size = 1;
    if (loop < task.loops) {
      size = __longlong_as_double(task.arguments[task.sizes[loop]]);
    } else if (task.totals) {
      i = !across_parts(task.totals, kinds, totals, blockIdx.x, gridDim.x,
                        (double*)task.arguments[task.results + 1],
                        (unsigned*)task.arguments[task.results + 2]);
    }
    for (; i < size; i += stride) {
      for (int s = loop ? task.ends[loop - 1] : 0; s < task.ends[loop]; ++s) {
        const Step step = task.steps[s];
        const double a = values[step.a], b = values[step.b], c = values[step.c];
        const int j = step.argument;
        double value = 0;
        switch (step.form) {
          case NUMBER: value = __longlong_as_double(task.arguments[j]); break;
          case POSITION: value = i; break;
          case LOAD: value = loaded(step.kind, task.arguments[j], a); break;
          case STORE: store(step.kind, task.arguments[j], a, b); break;
          case FOLD: totals[j] = fold(kinds[j], totals[j], a); break;
          case TOTAL: value = totals[j]; break;
          case RESULT: store(step.kind, task.arguments[task.results] + 8 * j, 0, a); break;
          default:
            if (step.work == FLOAT) value = of_reals<float>(step.form, a, b, c);
            else if (step.work == DOUBLE) value = of_reals<double>(step.form, a, b, c);
            else value = of_integers(step.form, converted(step.work, a), converted(step.work, b),
                                     converted(step.work, c));
        }
        values[step.place] = converted(step.kind, value);
      }
    }
  }
}
