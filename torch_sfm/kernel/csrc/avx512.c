/* The kernel for x86 processors with AVX-512. The pragmas turn those instructions on for this file alone, so the
   library still loads on a processor that lacks them. */

#ifdef __x86_64__
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx2,fma")
#endif

#define LANES 16
#define VARIANT avx512
#include "kernel.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
