// What a handler for XLA's foreign function interface needs. Its C interface compiles in a tenth of the time of the
// C++ one. No handler uses the C++ standard library, so none has to be found, or built, or loaded.

#include <stdint.h>
#include <stdlib.h>

#include "xla/ffi/api/c_api.h"

#ifdef _WIN32
#define EXPORTED extern "C" __declspec(dllexport)
#else
#define EXPORTED extern "C" __attribute__((visibility("default")))
#endif

namespace handler {

// XLA first calls a handler only to ask which version of the interface it was built for.
inline bool answered_query(XLA_FFI_CallFrame* call) {
  if (!call->extension_start || call->extension_start->type != XLA_FFI_Extension_Metadata) return false;
  XLA_FFI_Metadata* metadata = ((XLA_FFI_Metadata_Extension*)call->extension_start)->metadata;
  metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
  metadata->traits = 0;
  metadata->state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
  return true;
}

inline XLA_FFI_Error* failure(XLA_FFI_CallFrame* call, XLA_FFI_Error_Code code, const char* message) {
  XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
  return call->api->XLA_FFI_Error_Create(&error);
}

inline const XLA_FFI_Buffer& argument(XLA_FFI_CallFrame* call, int k) { return *(XLA_FFI_Buffer*)call->args.args[k]; }
inline const XLA_FFI_Buffer& result(XLA_FFI_CallFrame* call, int k) { return *(XLA_FFI_Buffer*)call->rets.rets[k]; }

}  // namespace handler
