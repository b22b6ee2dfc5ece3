// The element-wise parts of the speckle fit's solve. `backends/array_engine.py` is the twin.
//
// Batches are [pair][pixel] of float2. A thread owns one pixel, and steps through the pairs from blockIdx.y.

// out = scale * filter * in[source] + more * plus, or without the first term where source is negative.
// `filter` has `parts` floats to a sample, and `out` may be `in` or `plus` if every sample is its own source.
extern "C" __global__ void chain_filter(const float2* in, int in_size, const int* __restrict__ source,
                                        const float* __restrict__ filter, int parts, float scale, const float2* plus,
                                        int more, int size, int pairs, float2* out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const int from = source[pixel];
    const float re = scale * filter[pixel * parts], im = parts > 1 ? scale * filter[pixel * parts + 1] : 0.0f;
    for (long long pair = blockIdx.y; pair < pairs; pair += gridDim.y) {
        const float2 z = from < 0 ? make_float2(0.0f, 0.0f) : in[pair * in_size + from];
        const float2 p = more ? plus[pair * size + pixel] : make_float2(0.0f, 0.0f);
        out[pair * size + pixel] = make_float2(z.x * re - z.y * im + p.x, z.x * im + z.y * re + p.y);
    }
}

// One step of Clenshaw's recurrence, where scale * work is the chain applied to `current`:
//
//     previous = work = (a + b) current - a guide (current + scale work) + c source - previous
extern "C" __global__ void solve_update(float2* __restrict__ work, float scale, const float* __restrict__ guide, float a,
                                        float b, float c, const float2* __restrict__ source,
                                        const float2* __restrict__ current, float2* __restrict__ previous, int size,
                                        int pairs) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const float g = a * guide[pixel], kept = a + b - g, applied = g * scale;
    for (long long pair = blockIdx.y; pair < pairs; pair += gridDim.y) {
        const long long i = pair * size + pixel;
        const float2 z = work[i], v = source[i], now = current[i], before = previous[i];
        work[i] = previous[i] = make_float2(kept * now.x - applied * z.x + c * v.x - before.x,
                                            kept * now.y - applied * z.y + c * v.y - before.y);
    }
}
