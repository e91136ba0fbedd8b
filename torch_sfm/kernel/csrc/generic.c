/* The kernel for any processor (SSE2 and NEON have four lanes), and the test for the wider ones. */

#ifndef LANES
#define LANES 4
#endif
#define VARIANT generic
#include "kernel.h"

/* 0: generic code only. 1: AVX2 too. 2: AVX-512 too. */
long sfm_processor_level(void) {
#ifdef __x86_64__
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 2 : 1;
#endif
    return 0;
}
