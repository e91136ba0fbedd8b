/* The kernel for any processor, and the test of which wider variants this processor can run. */

/* This takes the defaults of variant.h. A test sets LANES to 16, to try the layout of AVX-512 on any processor. */
#include "kernel.h"

int sfm_interface_version(void) { return INTERFACE_VERSION; }

/* These are in the order of VARIANTS in binding.py. A processor that runs one also runs those before it. */
enum { GENERIC_LEVEL, AVX2_LEVEL, AVX512_LEVEL };

int sfm_processor_level(void) {
#ifdef __x86_64__
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? AVX512_LEVEL : AVX2_LEVEL;
#endif
    return GENERIC_LEVEL;
}
