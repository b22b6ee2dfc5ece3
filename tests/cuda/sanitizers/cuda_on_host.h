// Runs an unmodified .cu file on the host. Each CUDA thread of a block is a fibre, which runs until its
// next barrier. Running the fibres in both orders shows any result that depends on a missing barrier.
#include <ucontext.h>

#include <cmath>
#include <cstdlib>
#include <functional>
#include <vector>

struct dim3 { unsigned x, y, z; };
struct alignas(8) float2 { float x, y; };
static inline float2 make_float2(float x, float y) { return {x, y}; }
static inline void sincospif(float x, float* sine, float* cosine) { *sine = sin(M_PI * x), *cosine = cos(M_PI * x); }
static inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
static dim3 threadIdx, blockIdx, blockDim, gridDim;

#define __global__
#define __device__
#define __launch_bounds__(threads)
#define __shared__ static

namespace emulation {

constexpr size_t STACK_BYTES = 32 * 1024;
struct Fibre { ucontext_t context; bool finished; };
static ucontext_t scheduler;
static Fibre* running;
static std::function<void()> body;

static void enter() {
    body();
    running->finished = true;
}

static void become(unsigned thread) {
    threadIdx = {thread % blockDim.x, thread / blockDim.x % blockDim.y, thread / (blockDim.x * blockDim.y)};
}

// Returns false if some threads left while others waited at a barrier.
static bool run_block(unsigned threads, bool reversed, std::vector<Fibre>& fibres, char* stacks) {
    for (unsigned t = 0; t < threads; ++t) {
        ucontext_t& context = fibres[t].context;
        getcontext(&context);
        context.uc_stack.ss_sp = stacks + t * STACK_BYTES;
        context.uc_stack.ss_size = STACK_BYTES;
        context.uc_link = &scheduler;
        makecontext(&context, enter, 0);
        fibres[t].finished = false;
    }
    for (;;) {
        unsigned finished = 0;
        for (unsigned turn = 0; turn < threads; ++turn) {
            const unsigned t = reversed ? threads - 1 - turn : turn;
            become(t);
            running = &fibres[t];
            swapcontext(&scheduler, &running->context);
            finished += running->finished;
        }
        if (finished) return finished == threads;
    }
}

// `shape` is the grid, then the block. Kernels without barriers need no fibres.
static int launch(const unsigned* shape, bool reversed, bool has_barriers, std::function<void()> kernel) {
    gridDim = {shape[0], shape[1], shape[2]};
    blockDim = {shape[3], shape[4], shape[5]};
    body = kernel;
    const unsigned threads = blockDim.x * blockDim.y * blockDim.z, blocks = gridDim.x * gridDim.y * gridDim.z;
    std::vector<Fibre> fibres(has_barriers ? threads : 0);
    std::vector<char> stacks(fibres.size() * STACK_BYTES);
    for (unsigned turn = 0; turn < blocks; ++turn) {
        const unsigned b = reversed ? blocks - 1 - turn : turn;
        blockIdx = {b % gridDim.x, b / gridDim.x % gridDim.y, b / (gridDim.x * gridDim.y)};
        if (has_barriers) {
            if (!run_block(threads, reversed, fibres, stacks.data())) return 1;
        } else {
            for (unsigned t = 0; t < threads; ++t) {
                become(reversed ? threads - 1 - t : t);
                body();
            }
        }
    }
    return 0;
}

}  // namespace emulation

static inline int min(int a, int b) { return a < b ? a : b; }
static inline int max(int a, int b) { return a > b ? a : b; }
static inline void __syncthreads() { swapcontext(&emulation::running->context, &emulation::scheduler); }
