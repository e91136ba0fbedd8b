/* The kernel for any processor, and the test of which wider variants this processor can run. */

/* SSE2 and NEON have four lanes. A test sets LANES to 16, to try the layout of AVX-512 on any processor. */
#ifndef LANES
#define LANES 4
#endif
#define VARIANT generic
#include "kernel.h"

long sfm_interface_version(void) { return INTERFACE_VERSION; }

/* These are in the order of VARIANTS in binding.py. A processor that runs one also runs those before it. */
enum { GENERIC_LEVEL, AVX2_LEVEL, AVX512_LEVEL };

long sfm_processor_level(void) {
#ifdef __x86_64__
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? AVX512_LEVEL : AVX2_LEVEL;
#endif
    return GENERIC_LEVEL;
}
