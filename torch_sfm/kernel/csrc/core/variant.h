/* What differs between the variants of the kernel. Each .c file defines LANES and VARIANT before it includes anything.
   The defaults here let a compiler or an editor read any header by itself. */

#ifndef SFM_VARIANT_H
#define SFM_VARIANT_H

/* The number of floats in a vector register: 4, 8 or 16. */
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

#endif
