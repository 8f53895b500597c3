// CUDA's execution model on host threads: a thread for each of a block's, and the blocks one after another.

#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#define __global__
#define __launch_bounds__(...)
#define BARRIER() pthread_barrier_wait(&block_barrier)

struct Index { unsigned x; };
static thread_local Index threadIdx;
static Index blockIdx;
static double* fast_memory;
static pthread_barrier_t block_barrier;
static pthread_mutex_t one_grid_at_a_time = PTHREAD_MUTEX_INITIALIZER;
static void** given;

extern "C" void fdejax_kernel(const double*, const double*, double*, char*, long long, long long);

static void* run_thread(void* number) {
  threadIdx.x = (size_t)number;
  fdejax_kernel(*(double**)given[0], *(double**)given[1], *(double**)given[2], *(char**)given[3],
                *(long long*)given[4], *(long long*)given[5]);
  return nullptr;
}

extern "C" void run_grid(int blocks, int threads, int shared_bytes, void** arguments) {
  pthread_mutex_lock(&one_grid_at_a_time);
  given = arguments;
  pthread_t team[1024];
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    fast_memory = (double*)memset(malloc(shared_bytes), 0xff, shared_bytes);  // NaN until it is written
    pthread_barrier_init(&block_barrier, nullptr, threads);
    for (size_t k = 0; k < threads; ++k) pthread_create(&team[k], nullptr, run_thread, (void*)k);
    for (int k = 0; k < threads; ++k) pthread_join(team[k], nullptr);
    pthread_barrier_destroy(&block_barrier);
    free(fast_memory);
  }
  pthread_mutex_unlock(&one_grid_at_a_time);
}
