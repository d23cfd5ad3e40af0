// Copies small arrays into one, so that a single transfer takes them to the host.

constexpr int MOST_GATHERED = 32;

struct Pieces {
  const unsigned char* start[MOST_GATHERED];
  long long bytes[MOST_GATHERED], offset[MOST_GATHERED];
};

extern "C" __global__ void gather(unsigned char* out, Pieces pieces) {
  for (long long i = threadIdx.x; i < pieces.bytes[blockIdx.x]; i += blockDim.x)
    out[pieces.offset[blockIdx.x] + i] = pieces.start[blockIdx.x][i];
}
