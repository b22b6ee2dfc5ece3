// The element-wise parts of one FISTA step, for the recurrence of pesims_gpu/backends/recurrence.py:
//
//     new = a S (current - O H H O current) + b current + c source - previous
//
// A step is: inverse FFT, multiply by O, FFT, multiply by H^2, inverse FFT, multiply by O, FFT, update.
// All of it runs in place on `work`, and O carries the normalisation of the transforms.
//
// Batches are [pair][pixel] of float2, and tables [pixel] of float. A thread owns one pixel, and steps
// through the pairs from blockIdx.y. Where S is zero, only `work` is touched.

extern "C" __global__ void multiply(float2* __restrict__ work, const float* __restrict__ table, int size, int pairs) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const float t = table[pixel];
    for (long long pair = blockIdx.y; pair < pairs; pair += gridDim.y) {
        const long long i = pair * size + pixel;
        const float2 z = t == 0.0f ? make_float2(0.0f, 0.0f) : work[i];
        work[i] = make_float2(z.x * t, z.y * t);
    }
}

// source = S work; work = current = leading * source; previous = 0.
extern "C" __global__ void fista_start(float2* __restrict__ work, const float* __restrict__ soft_edge, float leading,
                                       float2* __restrict__ source, float2* __restrict__ current,
                                       float2* __restrict__ previous, int size, int pairs) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const float s = soft_edge[pixel];
    for (long long pair = blockIdx.y; pair < pairs; pair += gridDim.y) {
        const long long i = pair * size + pixel;
        const float2 z = work[i];
        const float2 v = make_float2(z.x * s, z.y * s);
        source[i] = v;
        work[i] = current[i] = make_float2(v.x * leading, v.y * leading);
        previous[i] = make_float2(0.0f, 0.0f);
    }
}

// `work` holds O H H O current. The new iterate replaces both it and `previous`.
extern "C" __global__ void fista_update(float2* __restrict__ work, const float* __restrict__ soft_edge, float a,
                                        float b, float c, const float2* __restrict__ source,
                                        const float2* __restrict__ current, float2* __restrict__ previous, int size,
                                        int pairs) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const float s = soft_edge[pixel];
    for (long long pair = blockIdx.y; pair < pairs; pair += gridDim.y) {
        const long long i = pair * size + pixel;
        float2 next = make_float2(0.0f, 0.0f);
        if (s != 0.0f) {
            const float2 z = work[i], v = source[i], now = current[i], before = previous[i];
            next.x = a * s * (now.x - z.x) + b * now.x + c * v.x - before.x;
            next.y = a * s * (now.y - z.y) + b * now.y + c * v.y - before.y;
            previous[i] = next;
        }
        work[i] = next;
    }
}
