/* What differs between the variants of the kernel. A .c file defines LANES and VARIANT before it includes anything.
   The defaults are those of the generic variant, and let a compiler or an editor read any header by itself. */

#pragma once

/* The number of floats in a vector register: 4, 8 or 16. SSE2 and NEON have four. */
#ifndef LANES
#define LANES 4
#endif

#ifndef VARIANT
#define VARIANT generic
#endif

/* JOIN glues two words together. It takes two steps, so that a word which is a macro is expanded first. */
#define JOIN_UNEXPANDED(a, b) a##b
#define JOIN(a, b) JOIN_UNEXPANDED(a, b)

/* The name under which Python finds a function. In the variant avx2, EXPORT(apply) is sfm_avx2_apply. */
#define EXPORT(name) JOIN(JOIN(sfm_, VARIANT), _##name)

long EXPORT(lanes)(void) { return LANES; }
