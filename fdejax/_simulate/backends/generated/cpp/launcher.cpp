// Starts compiled kernels on XLA's CUDA stream. It is given the driver's functions, and so needs no CUDA to build.

#include <stdio.h>

#include <map>
#include <mutex>
#include <string>
#include <vector>

namespace {

using Handle = void*;

// Each returns 0, or the code of an error.
struct Driver {
  int (*context_of_stream)(Handle stream, Handle* context);
  int (*push_context)(Handle context);
  int (*pop_context)(Handle* context);
  int (*load_module)(Handle* module, const void* image);
  int (*find_function)(Handle* function, Handle module, const char* name);
  int (*set_attribute)(Handle function, int attribute, int value);
  int (*launch)(Handle function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x, unsigned block_y,
                unsigned block_z, unsigned shared_bytes, Handle stream, void** arguments, void** extra);
} driver;

// CUDA's own numbers
constexpr int out_of_memory = 2, not_found = 500, most_dynamic_shared_bytes = 8;

struct KernelText {
  int threads, shared_bytes;
  std::vector<std::string> images;   // one for each kind of GPU
  std::map<Handle, Handle> functions;  // by context, of which each GPU has one
};

std::mutex registry_lock;
std::map<int64_t, KernelText> registry;

// The context is current.
int find(int64_t key, Handle context, Handle& function, int& threads, int& shared_bytes) {
  const std::lock_guard<std::mutex> held(registry_lock);
  const auto found = registry.find(key);
  if (found == registry.end()) return not_found;
  KernelText& kernel = found->second;
  int error = 0;
  for (const std::string& image : kernel.images) {
    Handle module;
    if (kernel.functions.count(context)) break;
    if (!(error = driver.load_module(&module, image.data())) &&
        !(error = driver.find_function(&function, module, "fdejax_kernel")) &&
        !(error = driver.set_attribute(function, most_dynamic_shared_bytes, kernel.shared_bytes)))
      kernel.functions[context] = function;
  }
  if (!error) function = kernel.functions[context], threads = kernel.threads, shared_bytes = kernel.shared_bytes;
  return error;
}

int launch(XLA_FFI_CallFrame* call, Handle stream, Handle context) {
  const int64_t key = *(int64_t*)((XLA_FFI_Scalar*)call->attrs.attrs[0])->value;
  Handle function;
  int threads, shared_bytes;
  if (int error = find(key, context, function, threads, shared_bytes)) return error;
  const XLA_FFI_Buffer &out = handler::result(call, 0), &scratch = handler::result(call, 1);
  void* buffers[] = {handler::argument(call, 0).data, handler::argument(call, 1).data, out.data, scratch.data};
  long long groups = out.dims[0], scratch_bytes = 8 * scratch.dims[0];
  void* arguments[] = {&buffers[0], &buffers[1], &buffers[2], &buffers[3], &groups, &scratch_bytes};
  return driver.launch(function, groups, 1, 1, threads, 1, 1, shared_bytes, stream, arguments, nullptr);
}

}  // namespace

EXPORTED void fdejax_connect(const Driver* functions) { driver = *functions; }

EXPORTED void fdejax_add(int64_t key, int threads, int shared_bytes, int count, const char* const* images,
                         const int64_t* sizes) {
  KernelText kernel{threads, shared_bytes};
  for (int k = 0; k < count; ++k) kernel.images.emplace_back(images[k], sizes[k]);
  const std::lock_guard<std::mutex> held(registry_lock);
  registry.emplace(key, std::move(kernel));
}

EXPORTED XLA_FFI_Error* fdejax_handler(XLA_FFI_CallFrame* call) {
  if (handler::answered_query(call)) return nullptr;
  XLA_FFI_Stream_Get_Args ask = {XLA_FFI_Stream_Get_Args_STRUCT_SIZE, nullptr, call->ctx, nullptr};
  if (XLA_FFI_Error* error = call->api->XLA_FFI_Stream_Get(&ask)) return error;
  Handle context;
  int error = driver.context_of_stream(ask.stream, &context);
  if (!error && !(error = driver.push_context(context))) {
    error = launch(call, ask.stream, context);
    driver.pop_context(&context);
  }
  if (!error) return nullptr;
  char message[128];
  snprintf(message, sizeof message, "CUDA error %d in launching a generated kernel; backend=\"xla\" needs none", error);
  return handler::failure(call, error == out_of_memory ? XLA_FFI_Error_Code_RESOURCE_EXHAUSTED : XLA_FFI_Error_Code_INTERNAL, message);
}
