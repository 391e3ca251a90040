// XLA's foreign function interface, in the version of the oldest JAX that jaxpoly supports.
#pragma once

#include "xla/ffi/api/c_api.h"

// JAX refuses a handler that states a later version than its own, and a handler states that of its
// headers. But an installer picks those without regard to the JAX that will run. Minor versions
// only add to the interface, and the kernel uses nothing that JAX 0.10 lacks, so it says so.
#if XLA_FFI_API_MAJOR == 0
#undef XLA_FFI_API_MINOR
#define XLA_FFI_API_MINOR 3
#endif

#include "xla/ffi/api/ffi.h"
