// What CUDA's driver_types.h needs from the compiler's own headers, which the wheels do not ship.
#define __device_builtin__
#define __host__
#define __device__
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __builtin_align__(bytes) __align__(bytes)
#define CUDARTAPI
