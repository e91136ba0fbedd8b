/* The compiled kernel, which applies the vertex V to spinors in Fourier space, and the solvers that are built on it.

   Read docs/kernel.md first: it defines the terms and the memory layouts, and says what each header does.
   twin.py describes what the exported functions compute, and computes the same in torch.

   Each .c file includes this header once, and so compiles the whole kernel for one instruction set. */

#pragma once

#include "core/sums.h"
#include "core/variant.h"
#include "dynamics/antithetic.h"
#include "dynamics/force.h"
#include "dynamics/length.h"
#include "dynamics/move.h"
#include "dynamics/noise.h"
#include "operators/apply.h"
#include "operators/combine.h"
#include "operators/fields.h"
#include "operators/gradient.h"
#include "operators/mean_field.h"
#include "operators/modes.h"
#include "operators/polynomial.h"
#include "operators/trace.h"
#include "operators/vertex.h"
#include "solvers/gmres.h"
#include "solvers/krylov.h"

/* Raise this, and the same number in binding.py, whenever a structure, an argument or their meaning changes. Python
   then refuses a library that was built from the older C. */
#define INTERFACE_VERSION 8
