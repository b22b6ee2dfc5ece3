// The CUDA driver, runtime, cuFFT, cuBLAS, CUB and Thrust, as far as CuPy needs them here. Device memory is host
// memory, and everything runs at once. Functions leave out the trailing parameters that they do not use.
#include "device.h"
#include <limits.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <driver_types.h>

// Shared with card.py.
enum { LAUNCHES, WAITS, UPLOADS, BYTES_UP, DOWNLOADS, BYTES_DOWN, ALLOCATIONS, TRANSFORMS, PLANS, COUNTS };
enum { LOAD_MODULE, FIND_KERNEL, NOTE_LAUNCH, TRANSFORM, REDUCE, COUNT_VALUES, SORT, MULTIPLY };
long counts[COUNTS], in_use, peak, busy_ns;
long devices, driver_version, capability, cache_bytes, capacity, reported_capacity;
long device_error, failing_allocation, largest_plan, failing_plans, full_devices, failing_products, skipping, work_areas;
long (*python)(int request, long* words);

// What a real card would do by itself adds to `busy_ns`.
static long nanoseconds(void) {
    struct timespec now;
    return clock_gettime(CLOCK_MONOTONIC, &now), now.tv_sec * 1000000000 + now.tv_nsec;
}
#define BUSY(work) ({ busy_ns -= nanoseconds(); const long outcome = (long)(work); busy_ns += nanoseconds(); outcome; })
#define ASK(request, ...) BUSY(python(request, (long[]){__VA_ARGS__}))

enum { OK = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, INVALID_PTX = 218, NOT_FOUND = 500 };

// ---- Threads. Where they cooperate, each is a fibre that runs until its next barrier or shuffle.

enum { MOST_THREADS = 1024, STACK_BYTES = 32768 + 192, SHARED_BYTES = 49152 };
typedef enum { READY, AT_BARRIER, AT_SHUFFLE, FINISHED } State;
static struct { void* stack; State state; u32 lanes, offered, received; int source; } fibres[MOST_THREADS];
static void *scheduler, **arguments;
static void (*kernel)(void**);
static int running;
Thread thread;

// swapcontext would make a system call at every switch.
void switch_stack(void** from, void* to);
__asm__(".text\nswitch_stack:\n"
        "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret");

static void pause_as(State state) {
    fibres[running].state = state;
    switch_stack(&fibres[running].stack, scheduler);
}

static void enter(void) {
    kernel(arguments);
    pause_as(FINISHED);
}

void trap(const char* why) {
    fprintf(stderr, "a kernel trapped: %s\n", why);
    abort();
}

void wait_for_block(void) { pause_as(AT_BARRIER); }

u32 shuffle(u32 lanes, u32 value, int source) {
    fibres[running].lanes = lanes, fibres[running].offered = value, fibres[running].source = source;
    pause_as(AT_SHUFFLE);
    return fibres[running].received;
}

static void become(int index) {
    running = index, thread.lane = index & 31;
    thread.tid[0] = index % thread.ntid[0];
    thread.tid[1] = index / thread.ntid[0] % thread.ntid[1];
    thread.tid[2] = index / thread.ntid[0] / thread.ntid[1];
}

// Completes the shuffle that one thread waits at, if all of its lanes have come.
static int complete_shuffle(int index, int threads) {
    const int warp = index & ~31, width = threads - warp < 32 ? threads - warp : 32;
    const u32 lanes = fibres[index].lanes;
    for (int lane = 0; lane < width; ++lane)
        if (lanes >> lane & 1 && fibres[warp + lane].state < AT_SHUFFLE) return 0;
    for (int lane = 0; lane < width; ++lane)
        if (lanes >> lane & 1 && fibres[warp + lane].state == AT_SHUFFLE) {
            fibres[warp + lane].received = fibres[warp + fibres[warp + lane].source].offered;
            fibres[warp + lane].state = READY;
        }
    return 1;
}

static void run_as_fibres(int threads) {
    static char* stacks;
    if (!stacks) stacks = malloc((MOST_THREADS + 1L) * STACK_BYTES);
    for (int t = 0; t < threads; ++t) {
        void** top = (void**)(stacks + (t + 1L) * STACK_BYTES);
        top[-2] = enter;  // the address to return to, above the six saved registers
        fibres[t].stack = top - 8, fibres[t].state = READY;
    }
    for (;;) {
        int unfinished = 0, shuffled = 0;
        for (int t = 0; t < threads; ++t)
            if (fibres[t].state == READY) become(t), switch_stack(&scheduler, fibres[t].stack);
        for (int t = 0; t < threads; ++t) {
            unfinished += fibres[t].state != FINISHED;
            if (fibres[t].state == AT_SHUFFLE) shuffled |= complete_shuffle(t, threads);
        }
        if (!unfinished) return;
        for (int t = 0; t < threads && !shuffled; ++t) {
            if (fibres[t].state == AT_SHUFFLE) trap("a shuffle waits for a thread at a barrier");
            if (fibres[t].state == AT_BARRIER) fibres[t].state = READY;
        }
    }
}

// ---- The driver.

typedef struct { void* entry; long cooperates; } Kernel;
static int current_device;

int cuLaunchKernel(Kernel* function, u32 gx, u32 gy, u32 gz, u32 bx, u32 by, u32 bz, u32 shared, void* stream,
                   void** values) {
    const int threads = bx * by * bz;
    if (!(gx && gy && gz && threads) || threads > MOST_THREADS || gy > 65535 || gz > 65535 || shared > SHARED_BYTES)
        return INVALID_VALUE;
    ++counts[LAUNCHES];
    ASK(NOTE_LAUNCH, (long)function, (long)gx * gy * gz * threads);
    if (skipping) return OK;
    busy_ns -= nanoseconds();
    if (!thread.shared)  // kernels hold its addresses in 32 bits
        thread.shared = (u64)mmap(0, 2 * SHARED_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);
    kernel = function->entry, arguments = values;
    thread = (Thread){.ntid = {bx, by, bz}, .nctaid = {gx, gy, gz}, .shared = thread.shared};
    for (u64 block = 0; block < (u64)gx * gy * gz; ++block) {
        thread.ctaid[0] = block % gx, thread.ctaid[1] = block / gx % gy, thread.ctaid[2] = block / gx / gy;
        if (function->cooperates) run_as_fibres(threads);
        else for (int t = 0; t < threads; ++t) become(t), kernel(values);
    }
    return busy_ns += nanoseconds(), OK;
}

int cuModuleLoadData(long* module, char* ptx) {
    return (*module = ASK(LOAD_MODULE, (long)ptx)) > 0 ? OK : INVALID_PTX;
}
int cuModuleGetFunction(long* function, long module, char* name) {
    return (*function = ASK(FIND_KERNEL, module, (long)name)) > 0 ? OK : NOT_FOUND;
}
int cuModuleUnload() { return OK; }
int cuCtxGetCurrent(long* context) { return *context = 1, OK; }
int cuCtxGetDevice(int* device) { return *device = current_device, OK; }
int cuFuncGetAttribute(int* value, int attribute) { return *value = attribute == 0 ? MOST_THREADS : 0, OK; }
int cuGetErrorName(int error, char** name) { return *name = error == 2 ? "CUDA_ERROR_OUT_OF_MEMORY" : "CUDA_ERROR", OK; }
int cuGetErrorString(int error, char** text) { return *text = "from the driver on the host", OK; }

// ---- The runtime.

#define RUNTIME(name) int host_cuda##name
RUNTIME(GetDeviceCount)(int* count) { return *count = devices, device_error ? device_error : devices ? OK : cudaErrorNoDevice; }
RUNTIME(GetDevice)(int* device) { return *device = current_device, OK; }
RUNTIME(SetDevice)(int device) { return device < 0 || device >= devices ? cudaErrorInvalidDevice : (current_device = device, OK); }
RUNTIME(DriverGetVersion)(int* version) { return *version = driver_version, OK; }
RUNTIME(GetLastError)() { return OK; }
RUNTIME(DeviceCanAccessPeer)(int* can) { return *can = 0, OK; }

RUNTIME(GetDeviceProperties)(struct cudaDeviceProp* card, int device) {
    memset(card, 0, offsetof(struct cudaDeviceProp, maxThreadsPerMultiProcessor));
    strcpy(card->name, "Emulated on the host");
    card->pciDomainID = 0, card->pciBusID = 0x41 + device, card->pciDeviceID = 0;
    card->warpSize = 32, card->major = capability / 10, card->minor = capability % 10;
    card->multiProcessorCount = 128, card->l2CacheSize = cache_bytes, card->totalGlobalMem = reported_capacity;
    return OK;
}

RUNTIME(DeviceGetAttribute)(int* value, int attribute) {
    switch (attribute) {
        case cudaDevAttrComputeCapabilityMajor: return *value = 8, OK;  // what the kernels are compiled for
        case cudaDevAttrComputeCapabilityMinor: return *value = 9, OK;
        case cudaDevAttrMultiProcessorCount: return *value = 128, OK;
        case cudaDevAttrWarpSize: return *value = 32, OK;
        case cudaDevAttrMaxThreadsPerBlock: return *value = MOST_THREADS, OK;
        case cudaDevAttrMaxSharedMemoryPerBlock: return *value = SHARED_BYTES, OK;
        default: return *value = 0, OK;
    }
}

enum { ALIGNMENT = 512 };
static void* aligned(size_t bytes) { return aligned_alloc(ALIGNMENT, (bytes + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT); }

// An allocation has its size before it, and starts as NaN, which spoils any result that reads it.
RUNTIME(Malloc)(char** pointer, size_t bytes) {
    ++counts[ALLOCATIONS];
    if (in_use + bytes > capacity || full_devices >> current_device & 1) return OUT_OF_MEMORY;
    // The pool tries twice more, after freeing what it can.
    if (failing_allocation && (u64)(counts[ALLOCATIONS] - failing_allocation) < 3) return OUT_OF_MEMORY;
    size_t* header = aligned(ALIGNMENT + bytes);
    *header = bytes, *pointer = (char*)header + ALIGNMENT;
    BUSY(memset(*pointer, 255, bytes * !skipping));
    if ((in_use += bytes) > peak) peak = in_use;
    return OK;
}
RUNTIME(Free)(char* pointer) {
    if (pointer) in_use -= *(size_t*)(pointer - ALIGNMENT), free(pointer - ALIGNMENT);
    return OK;
}
RUNTIME(MemGetInfo)(size_t* unused, size_t* total) { return *total = reported_capacity, *unused = *total - in_use, OK; }
RUNTIME(HostAlloc)(void** pointer, size_t bytes) { return *pointer = aligned(bytes), OK; }
RUNTIME(FreeHost)(void* pointer) { return free(pointer), OK; }
RUNTIME(PointerGetAttributes)(struct cudaPointerAttributes* out, void* pointer) {
    out->type = cudaMemoryTypeUnregistered, out->device = current_device, out->devicePointer = 0, out->hostPointer = pointer;
    return OK;
}

RUNTIME(Memcpy)(void* to, void* from, size_t bytes, int kind) {
    if (kind == cudaMemcpyHostToDevice) ++counts[UPLOADS], counts[BYTES_UP] += bytes;
    if (kind == cudaMemcpyDeviceToHost) ++counts[DOWNLOADS], counts[BYTES_DOWN] += bytes;
    if (!skipping) return BUSY(memmove(to, from, bytes)), OK;
    if (kind == cudaMemcpyDeviceToHost)  // nothing was computed, so the host gets plausible numbers
        BUSY(({ for (size_t i = 0; i < bytes / 4; ++i) ((float*)to)[i] = 1 + 0.01 * drand48(); 0; }));
    return OK;
}
RUNTIME(MemcpyAsync)(void* to, void* from, size_t bytes, int kind) { return host_cudaMemcpy(to, from, bytes, kind); }
RUNTIME(MemcpyPeer)(void* to, int a, void* from, int b, size_t bytes) { return memmove(to, from, bytes), OK; }
RUNTIME(MemcpyPeerAsync)(void* to, int a, void* from, int b, size_t bytes) { return memmove(to, from, bytes), OK; }
RUNTIME(Memset)(void* to, int value, size_t bytes) { return BUSY(memset(to, value, bytes * !skipping)), OK; }
RUNTIME(MemsetAsync)(void* to, int value, size_t bytes) { return host_cudaMemset(to, value, bytes); }

static long last_stream = 100;
RUNTIME(StreamCreate)(long* stream) { return *stream = ++last_stream, OK; }
RUNTIME(StreamCreateWithFlags)(long* stream) { return *stream = ++last_stream, OK; }
RUNTIME(StreamCreateWithPriority)(long* stream) { return *stream = ++last_stream, OK; }
RUNTIME(StreamDestroy)() { return OK; }
RUNTIME(StreamWaitEvent)() { return OK; }
RUNTIME(StreamQuery)() { return OK; }
RUNTIME(StreamIsCapturing)(long stream, int* capturing) { return *capturing = 0, OK; }
RUNTIME(StreamSynchronize)() { return ++counts[WAITS], OK; }
RUNTIME(DeviceSynchronize)() { return ++counts[WAITS], OK; }
RUNTIME(EventSynchronize)() { return ++counts[WAITS], OK; }

// An event is the time at which it was recorded.
RUNTIME(EventCreate)(double** event) { return *event = calloc(1, sizeof(double)), OK; }
RUNTIME(EventCreateWithFlags)(double** event) { return host_cudaEventCreate(event); }
RUNTIME(EventDestroy)(double* event) { return free(event), OK; }
RUNTIME(EventQuery)() { return OK; }
RUNTIME(EventElapsedTime)(float* milliseconds, double* start, double* stop) { return *milliseconds = 1e3 * (*stop - *start), OK; }
RUNTIME(EventRecord)(double* event) {
    return *event = 1e-9 * nanoseconds(), OK;
}

// ---- cuFFT: batches of contiguous complex64 images, with a work area of `work_areas` times the data. The real one may take 8.

enum { MOST_PLANS = 65536, CUFFT_ALLOC_FAILED = 2, CUFFT_INVALID_VALUE = 4, CUFFT_C2C = 0x29 };
static struct { int count, height, width; } plans[MOST_PLANS];
static int last_plan;

int cufftCreate(int* plan) { return *plan = last_plan = last_plan % (MOST_PLANS - 1) + 1, OK; }
int cufftSetAutoAllocation() { return OK; }
int cufftSetWorkArea() { return OK; }
int cufftSetStream() { return OK; }
int cufftDestroy() { return OK; }
int cufftMakePlanMany(int plan, int rank, int* shape, int* in_shape, int in_stride, int in_distance, int* out_shape,
                      int out_stride, int out_distance, int type, int count, size_t* work_bytes) {
    if (rank != 2 || type != CUFFT_C2C || in_stride != 1 || out_stride != 1 || in_distance != shape[0] * shape[1] ||
        out_distance != in_distance)
        return CUFFT_INVALID_VALUE;
    if (failing_plans) return failing_plans;
    if (count > largest_plan) return CUFFT_ALLOC_FAILED;
    ++counts[PLANS];
    plans[plan].count = count, plans[plan].height = shape[0], plans[plan].width = shape[1];
    return *work_bytes = 8L * count * in_distance * work_areas, OK;
}
int cufftExecC2C(int plan, long in, long out, int direction) {
    ++counts[TRANSFORMS];
    return ASK(TRANSFORM, in, out, direction, plans[plan].count, plans[plan].height, plans[plan].width) ? CUFFT_INVALID_VALUE : OK;
}

// ---- cuBLAS: products of matrices of one type, alone or in batches.

enum { CUBLAS_ALLOC_FAILED = 3, CUBLAS_INVALID_VALUE = 7, CUBLAS_NOT_SUPPORTED = 15 };
enum { FLOAT32 = 0, COMPLEX64 = 4, IN_FLOAT32 = 68, IN_TF32 = 77 };

int cublasCreate_v2(long* handle) { return *handle = 1, OK; }
int cublasDestroy_v2() { return OK; }
int cublasGetMathMode(long handle, int* mode) { return *mode = 0, OK; }
int cublasSetStream_v2() { return OK; }
int cublasGemmStridedBatchedEx(long handle, int a_turned, int b_turned, int m, int n, int k, float* alpha, long a,
                               int a_type, int lda, long a_step, long b, int b_type, int ldb, long b_step, float* beta,
                               long c, int type, int ldc, long c_step, int count, int compute) {
    if (failing_products > 0 && failing_products--) return CUBLAS_ALLOC_FAILED;
    if (a_type != type || b_type != type || (type != FLOAT32 && type != COMPLEX64) || *alpha != 1 || *beta != 0 ||
        a_turned > 1 || b_turned > 1 || (compute != IN_FLOAT32 && compute != IN_TF32 && compute != type))
        return CUBLAS_NOT_SUPPORTED;
    if (lda < (a_turned ? k : m) || ldb < (b_turned ? n : k) || ldc < m) return CUBLAS_INVALID_VALUE;
    const long bytes = type == FLOAT32 ? 4 : 8;
    for (long i = 0; i < count; ++i)
        if (ASK(MULTIPLY, a + i * a_step * bytes, b + i * b_step * bytes, c + i * c_step * bytes, m, n, k, a_turned,
                b_turned, lda, ldb, ldc, bytes, compute == IN_TF32))
            return CUBLAS_INVALID_VALUE;
    return OK;
}
int cublasGemmEx(long handle, int a_turned, int b_turned, int m, int n, int k, float* alpha, long a, int a_type,
                 int lda, long b, int b_type, int ldb, float* beta, long c, int type, int ldc, int compute) {
    return cublasGemmStridedBatchedEx(handle, a_turned, b_turned, m, n, k, alpha, a, a_type, lda, 0, b, b_type, ldb, 0,
                                      beta, c, type, ldc, 0, 1, compute);
}

// Broadcast batches come as arrays of pointers.
#define BY_POINTERS(name, type)                                                                                     \
    int name(long handle, int a_turned, int b_turned, int m, int n, int k, float* alpha, long* a, int lda, long* b, \
             int ldb, float* beta, long* c, int ldc, int count) {                                                   \
        int status = OK;                                                                                            \
        for (int i = 0; i < count && !status; ++i)                                                                  \
            status = cublasGemmEx(handle, a_turned, b_turned, m, n, k, alpha, a[i], type, lda, b[i], type, ldb,     \
                                  beta, c[i], type, ldc, IN_FLOAT32);                                               \
        return status;                                                                                              \
    }
BY_POINTERS(cublasSgemmBatched, FLOAT32)
BY_POINTERS(cublasCgemmBatched, COMPLEX64)

// ---- CUB and Thrust, through CuPy's wrappers.

#define MUST(...) (ASK(__VA_ARGS__) ? trap("a library call failed") : (void)0)
size_t cub_workspace() { return ALIGNMENT; }
void cub_reduce(void* work, void* bytes, long in, long out, int length, void* stream, int operation, int type) {
    MUST(REDUCE, in, out, 1, length, operation, type);
}
void cub_scan(void* work, void* bytes, long in, long out, int length, void* stream, int operation, int type) {
    MUST(REDUCE, in, out, 1, length, operation, type);
}
void cub_segmented(void* work, void* bytes, long in, long out, int rows, int length, void* stream, int operation, int type) {
    MUST(REDUCE, in, out, rows, length, operation, type);
}
void cub_count(void* work, void* bytes, long in, long out, int levels, int low, int high, size_t length, void* stream, int type) {
    MUST(COUNT_VALUES, in, out, levels - 1, length, type);
}
void thrust_sort(int type, long values, void* keys, long** shape) {  // `shape` is a std::vector
    if (shape[1] - shape[0] != 1) trap("only vectors are sorted");
    MUST(SORT, values, shape[0][0], type);
}
