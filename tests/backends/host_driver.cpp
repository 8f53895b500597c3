// The few functions of the CUDA driver that the launcher calls. They check what a real driver would.

#include <dlfcn.h>

enum { invalid_value = 1, invalid_context = 201, no_binary_for_gpu = 209 };

static int the_stream, the_context;
static thread_local void* current;
static XLA_FFI_Handler* launcher;

struct Function {
  void (*run_grid)(int blocks, int threads, int shared_bytes, void** arguments);
  int most_shared_bytes = 48 * 1024;
};

extern "C" {
__attribute__((visibility("default"))) int last_blocks, last_threads, launches;
// Set by tests. A fault in a running kernel shows only later, and then in every call.
__attribute__((visibility("default"))) int ordinal, launch_error, running_error, lasting_error;
}

EXPORTED int cuStreamGetCtx(void* stream, void** context) {
  *context = &the_context;
  return stream == &the_stream ? 0 : invalid_value;
}
EXPORTED int cuCtxPushCurrent_v2(void* context) { return current ? invalid_value : (current = context, 0); }
EXPORTED int cuCtxPopCurrent_v2(void** context) { return *context = current, current = nullptr, 0; }

EXPORTED int cuCtxGetDevice(int* device) { return *device = ordinal, current == &the_context ? 0 : invalid_context; }
EXPORTED int cuStreamSynchronize(void* stream) { return stream == &the_stream ? lasting_error : invalid_value; }

EXPORTED int cuMemsetD32Async(unsigned* words, unsigned value, size_t count, void* stream) {
  if (current != &the_context) return invalid_context;
  while (count) words[--count] = value;
  return cuStreamSynchronize(stream);
}

EXPORTED int cuModuleLoadData(void** module, const char* image) {
  if (current != &the_context) return invalid_context;
  return (*module = dlopen(image, RTLD_NOW)) ? 0 : no_binary_for_gpu;
}

EXPORTED int cuModuleGetFunction(Function** function, void* module, const char* name) {
  *function = (Function*)malloc(sizeof(Function));
  **function = Function{(decltype(Function::run_grid))dlsym(module, "run_grid")};
  return dlsym(module, name) ? 0 : invalid_value;
}

EXPORTED int cuFuncSetAttribute(Function* function, int attribute, int value) {
  function->most_shared_bytes = value;
  return attribute == 8 && value <= 99 * 1024 ? 0 : invalid_value;
}

EXPORTED int cuLaunchKernel(Function* function, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads,
                            unsigned block_y, unsigned block_z, unsigned shared_bytes, void* stream, void** arguments,
                            void** extra) {
  if (current != &the_context) return invalid_context;
  if (grid_y * grid_z * block_y * block_z != 1 || threads > 1024 || stream != &the_stream || extra) return invalid_value;
  if (shared_bytes > function->most_shared_bytes) return invalid_value;
  if (launch_error) return launch_error;
  last_blocks = blocks, last_threads = threads, ++launches, lasting_error = running_error;
  function->run_grid(blocks, threads, shared_bytes, arguments);
  return 0;
}

// XLA's CPU runtime has no streams, so the launcher is called with an interface that has one.
EXPORTED void wrap(XLA_FFI_Handler* handler) { launcher = handler; }

EXPORTED XLA_FFI_Error* with_a_stream(XLA_FFI_CallFrame* call) {
  XLA_FFI_Api api = *call->api;
  api.XLA_FFI_Stream_Get = [](XLA_FFI_Stream_Get_Args* ask) -> XLA_FFI_Error* { return ask->stream = &the_stream, nullptr; };
  XLA_FFI_CallFrame changed = *call;
  changed.api = &api;
  return launcher(&changed);
}
