// A block takes one group of lanes, with a warp for each part. If the scratch memory has no room for all groups at
// once, the first blocks take several in turn.

extern "C" __global__ void __launch_bounds__(THREAD_LANES * PARTS, 1)
    fdejax_kernel(const double* shared, const double* own, double* out, char* scratch, long long groups,
                  long long scratch_bytes) {
  using namespace fdejax;
  const i64 bytes = Group::scratch_bytes(shared);
  const int blocks = int(bytes && scratch_bytes / bytes < groups ? scratch_bytes / bytes : groups);
  if (blockIdx.x >= blocks) return;
  for (int number = blockIdx.x; number < groups; number += blocks) {
    Group group(shared, own, out, scratch + blockIdx.x * bytes, number, threadIdx.x % THREAD_LANES, nullptr);
    march(group, PARTS > 1 ? threadIdx.x / THREAD_LANES : 0);
    if (PARTS > 1) group.meet();
  }
}
