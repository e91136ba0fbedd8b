/* The compiled kernel, which applies the vertex V to spinors in Fourier space, and the solvers that are built on it.

   Read docs/kernel.md first: it defines the terms and the memory layouts, and says what each header does.
   interface.py describes what the exported functions compute, and twin.py computes the same in torch.

   Each .c file includes this header once, and so compiles the whole kernel for one instruction set. */

#ifndef SFM_KERNEL_H
#define SFM_KERNEL_H

#include "apply.h"
#include "fields.h"
#include "gmres.h"
#include "gradient.h"
#include "krylov.h"
#include "mean_field.h"
#include "modes.h"
#include "sums.h"
#include "trace.h"
#include "variant.h"

#endif
