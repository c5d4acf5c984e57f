/* The kernels for any processor. Their 16 bytes become a register of SSE2, NEON or VSX, or else plain numbers. */
#include "stencil.h"

#define PATH "portable"
#define TARGET

#define REAL double
#define LANES 1
#include "kernel.h"

#define REAL float
#define LANES 2
#include "kernel.h"

const Kernel *const portable_kernels[] = {&kernel_double_1, &kernel_float_2, NULL};
