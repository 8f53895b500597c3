// Runs the groups of lanes on the calling thread and, while cores are idle, on XLA's threads too.

#ifdef _WIN32
extern "C" __declspec(dllimport) void __stdcall Sleep(unsigned long milliseconds);
#define WAIT_A_MOMENT() Sleep(0)
#else
#include <unistd.h>
#define WAIT_A_MOMENT() usleep(20)
#endif

namespace fdejax {

constexpr f64 work_worth_a_thread = 2e4;  // steps of one column of modes: about a quarter of a millisecond
constexpr int scratch_alignment = 128;

static const int* stop_requests;
static int* busy_threads;

static int add(int& counter, int change) { return __atomic_add_fetch(&counter, change, __ATOMIC_SEQ_CST); }

// A helper may start only after the call has returned, so the last thread to let go of a job deletes it.
struct Job {
  const f64 *shared, *own;
  f64* out;
  i64 scratch_bytes;
  int groups, threads;
  int holders = 1, taken = 0, finished = 0, stopped = 0;

  void let_go() {
    if (add(holders, -1) == 0) free(this);
  }

  // Whether there was memory to work in.
  bool work(bool is_helper) {
    char* memory = (char*)malloc(scratch_bytes + scratch_alignment);
    if (!memory) return false;
    char* scratch = memory + -uintptr_t(memory) % scratch_alignment;
    add(*busy_threads, 1);
    for (int number; !(is_helper && add(*busy_threads, 0) > threads) && (number = add(taken, 1) - 1) < groups;) {
      if (!run(number, scratch)) add(stopped, 1);
      add(finished, 1);
    }
    add(*busy_threads, -1);
    free(memory);
    return true;
  }

  __attribute__((noinline)) bool run(int number, char* scratch) const {
    Group group(shared, own, out, scratch, number, 0, stop_requests);
    return !*group.stop_requests && march(group, 0);
  }
};

static void help(void* job) {
  ((Job*)job)->work(true);
  ((Job*)job)->let_go();
}

static void forget(XLA_FFI_CallFrame* call, XLA_FFI_Error* error) {
  XLA_FFI_Error_Destroy_Args destroy = {XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
  call->api->XLA_FFI_Error_Destroy(&destroy);
}

static void call_for_help(XLA_FFI_CallFrame* call, Job* job) {
  const f64 shares = job->shared[Group::steps_word] * MODE_COLUMNS * job->groups / work_worth_a_thread;
  if (job->groups < 2 || shares < 2) return;
  int64_t threads = 0;
  XLA_FFI_ThreadPool_NumThreads_Args count = {XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr, call->ctx, &threads};
  if (XLA_FFI_Error* error = call->api->XLA_FFI_ThreadPool_NumThreads(&count)) return forget(call, error);
  job->threads = threads;
  const int wanted = min<f64>(min<f64>(shares, job->groups), threads - add(*busy_threads, 0));
  for (int helper = 1; helper < wanted; ++helper) {
    XLA_FFI_ThreadPool_Schedule_Args task = {XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr, call->ctx, help, job};
    add(job->holders, 1);
    if (XLA_FFI_Error* error = call->api->XLA_FFI_ThreadPool_Schedule(&task)) return job->let_go(), forget(call, error);
  }
}

EXPORTED void fdejax_connect(const int* stop, int* busy) { stop_requests = stop, busy_threads = busy; }

// Runs on the calling thread alone, outside XLA. It returns whether all the groups were finished.
EXPORTED bool fdejax_run(const f64* shared, const f64* own, f64* out, int groups) {
  Job job{shared, own, out, Group::scratch_bytes(shared), groups};
  return job.work(false) && !job.stopped;
}

EXPORTED XLA_FFI_Error* fdejax_handler(XLA_FFI_CallFrame* call) {
  if (handler::answered_query(call)) return nullptr;
  const f64 *shared = (f64*)handler::argument(call, 0).data, *own = (f64*)handler::argument(call, 1).data;
  const XLA_FFI_Buffer& out = handler::result(call, 0);
  Job* job = (Job*)malloc(sizeof(Job));
  if (!job) return handler::failure(call, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "out of memory");
  *job = Job{shared, own, (f64*)out.data, Group::scratch_bytes(shared), int(out.dims[0])};
  call_for_help(call, job);
  const bool had_memory = job->work(false);
  // No group may start from here on, and those that have must end, before XLA takes its buffers back.
  const int started = min(add(job->taken, job->groups) - job->groups, job->groups);
  while (add(job->finished, 0) < started) WAIT_A_MOMENT();
  const bool is_stopped = job->stopped;
  job->let_go();
  if (!had_memory) return handler::failure(call, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "out of memory for the delay's past");
  return is_stopped ? handler::failure(call, XLA_FFI_Error_Code_CANCELLED, "the simulation was interrupted") : nullptr;
}

}  // namespace fdejax
