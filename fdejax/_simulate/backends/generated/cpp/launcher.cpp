// Starts compiled kernels on XLA's CUDA stream. It is given the driver's functions, and so needs no CUDA to build.

#include <pthread.h>
#include <stdio.h>

namespace {

using Handle = void*;

// Each returns 0, or the code of an error.
struct Driver {
  int (*context_of_stream)(Handle stream, Handle* context);
  int (*push_context)(Handle context);
  int (*pop_context)(Handle* context);
  int (*current_device)(int* ordinal);
  int (*load_module)(Handle* module, const void* image);
  int (*find_function)(Handle* function, Handle module, const char* name);
  int (*set_attribute)(Handle function, int attribute, int value);
  int (*launch)(Handle function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x, unsigned block_y,
                unsigned block_z, unsigned shared_bytes, Handle stream, void** arguments, void** extra);
  int (*wait_for)(Handle stream);
  int (*fill)(void* device_words, unsigned value, size_t count, Handle stream);
} driver;

void (*report_failure)(int64_t key, int ordinal, int error);

// CUDA's own numbers
constexpr int out_of_memory = 2, not_found = 500, most_dynamic_shared_bytes = 8;

struct Loaded {
  Handle context, function;  // each GPU has one context
  Loaded* next;
};

// Python keeps the images alive. There is one for each kind of GPU.
struct Kernel {
  int64_t key;
  int threads, shared_bytes, image_count;
  const char* const* images;
  Kernel* next;
  Loaded* loaded;
  bool is_withdrawn;
};

pthread_mutex_t registry_lock = PTHREAD_MUTEX_INITIALIZER;
Kernel* registry;

struct Locked {
  Locked() { pthread_mutex_lock(&registry_lock); }
  ~Locked() { pthread_mutex_unlock(&registry_lock); }
};

template <class T> T* kept(T value) { return &(*(T*)malloc(sizeof value) = value); }

Kernel* usable(int64_t key) {
  const Locked held;
  Kernel* kernel = registry;
  while (kernel && kernel->key != key) kernel = kernel->next;
  return kernel && !kernel->is_withdrawn ? kernel : nullptr;
}

// The context is current.
int load(Kernel& kernel, Handle context, Handle& function) {
  const Locked held;
  for (const Loaded* loaded = kernel.loaded; loaded; loaded = loaded->next)
    if (loaded->context == context) return function = loaded->function, 0;
  int error = not_found;
  for (int k = 0; k < kernel.image_count && error && error != out_of_memory; ++k) {
    Handle module;
    if (!(error = driver.load_module(&module, kernel.images[k])) &&
        !(error = driver.find_function(&function, module, "fdejax_kernel")))
      error = driver.set_attribute(function, most_dynamic_shared_bytes, kernel.shared_bytes);
  }
  if (!error) kernel.loaded = kept(Loaded{context, function, kernel.loaded});
  return error;
}

int launch(XLA_FFI_CallFrame* call, Kernel* kernel, Handle stream, Handle context) {
  Handle function;
  if (int error = kernel ? load(*kernel, context, function) : not_found) return error;
  const XLA_FFI_Buffer &out = handler::result(call, 0), &scratch = handler::result(call, 1);
  void* buffers[] = {handler::argument(call, 0).data, handler::argument(call, 1).data, out.data, scratch.data};
  long long groups = out.dims[0], scratch_bytes = 8 * scratch.dims[0];
  void* arguments[] = {&buffers[0], &buffers[1], &buffers[2], &buffers[3], &groups, &scratch_bytes};
  return driver.launch(function, groups, 1, 1, kernel->threads, 1, 1, kernel->shared_bytes, stream, arguments, nullptr);
}

// A kernel on trial has a third result, for the number of its GPU. A failure is reported to Python, and the program
// goes on, so that XLA can take over. Only a failure that leaves the GPU unusable is an error.
int launch_on_trial(XLA_FFI_CallFrame* call, int64_t key, Handle stream, Handle context) {
  int ordinal;
  if (int error = driver.current_device(&ordinal)) return error;
  if (Kernel* kernel = usable(key)) {
    if (int earlier = driver.wait_for(stream)) return earlier;  // which is not this kernel's fault
    int error = launch(call, kernel, stream, context);
    if (!error) error = driver.wait_for(stream);
    if (error == out_of_memory) return error;
    if (error) report_failure(key, ordinal, error);
  }
  return driver.fill(handler::result(call, 2).data, ordinal, 1, stream);
}

}  // namespace

EXPORTED void fdejax_connect(const Driver* functions, decltype(report_failure) report) {
  driver = *functions, report_failure = report;
}

EXPORTED void fdejax_add(int64_t key, int threads, int shared_bytes, int image_count, const char* const* images) {
  const Locked held;
  registry = kept(Kernel{key, threads, shared_bytes, image_count, images, registry});
}

EXPORTED void fdejax_withdraw(int64_t key) {
  Kernel* kernel = usable(key);
  const Locked held;
  if (kernel) kernel->is_withdrawn = true;
}

EXPORTED XLA_FFI_Error* fdejax_handler(XLA_FFI_CallFrame* call) {
  if (handler::answered_query(call)) return nullptr;
  XLA_FFI_Stream_Get_Args ask = {XLA_FFI_Stream_Get_Args_STRUCT_SIZE, nullptr, call->ctx, nullptr};
  if (XLA_FFI_Error* error = call->api->XLA_FFI_Stream_Get(&ask)) return error;
  const int64_t key = *(int64_t*)((XLA_FFI_Scalar*)call->attrs.attrs[0])->value;
  Handle context;
  int error = driver.context_of_stream(ask.stream, &context);
  if (!error && !(error = driver.push_context(context))) {
    error = call->rets.size == 3 ? launch_on_trial(call, key, ask.stream, context)
                                 : launch(call, usable(key), ask.stream, context);
    driver.pop_context(&context);
  }
  if (!error) return nullptr;
  char message[128];
  snprintf(message, sizeof message, "CUDA error %d in launching a generated kernel; backend=\"xla\" needs none", error);
  return handler::failure(call, error == out_of_memory ? XLA_FFI_Error_Code_RESOURCE_EXHAUSTED : XLA_FFI_Error_Code_INTERNAL, message);
}
