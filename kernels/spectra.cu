// From camera frames to band-limited spectra, and between grids.
//
// Two frames travel as the parts of one complex image, so every batch is [pair][y][x] of float2.
// A thread owns one pixel. It steps through the pairs from blockIdx.y, so the grid's y may be any size.

// out = weight * (frame[rows, columns] - mean). An odd last frame is paired with zeros.
template <typename Pixel>
__device__ void cut_pairs(const Pixel* __restrict__ frames, int count, int frame_height, int frame_width,
                          const int* __restrict__ rows, const int* __restrict__ columns,
                          const float* __restrict__ mean, const float* __restrict__ weight,
                          int width, int size, float2* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const long long frame_size = (long long)frame_height * frame_width;
    const Pixel* source = frames + (long long)rows[pixel / width] * frame_width + columns[pixel % width];
    const float m = mean[pixel], w = weight[pixel];
    for (long long pair = blockIdx.y; 2 * pair < count; pair += gridDim.y) {
        const float a = ((float)source[2 * pair * frame_size] - m) * w;
        const float b = 2 * pair + 1 < count ? ((float)source[(2 * pair + 1) * frame_size] - m) * w : 0.0f;
        out[pair * size + pixel] = make_float2(a, b);
    }
}

extern "C" __global__ void cut_pairs_uint16(const unsigned short* frames, int count, int frame_height,
                                            int frame_width, const int* rows, const int* columns, const float* mean,
                                            const float* weight, int width, int size, float2* out) {
    cut_pairs(frames, count, frame_height, frame_width, rows, columns, mean, weight, width, size, out);
}

extern "C" __global__ void cut_pairs_float32(const float* frames, int count, int frame_height, int frame_width,
                                             const int* rows, const int* columns, const float* mean,
                                             const float* weight, int width, int size, float2* out) {
    cut_pairs(frames, count, frame_height, frame_width, rows, columns, mean, weight, width, size, out);
}

// out[i] = factor[i] * in[source[i]], or 0 where source[i] is negative: crop or pad a spectrum, and filter it.
extern "C" __global__ void regrid(const float2* __restrict__ in, int in_size, const int* __restrict__ source,
                                  const float* __restrict__ factor, int size, int pairs, float2* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const int from = source[pixel];
    const float f = factor[pixel];
    for (long long pair = blockIdx.y; pair < pairs; pair += gridDim.y) {
        const float2 z = from < 0 ? make_float2(0.0f, 0.0f) : in[pair * in_size + from];
        out[pair * size + pixel] = make_float2(z.x * f, z.y * f);
    }
}

// out = sum over the pairs of conj(first) second, in the order of the pairs. The grid's y is 1.
extern "C" __global__ void sum_cross(const float2* __restrict__ first, const float2* __restrict__ second, int size,
                                     int pairs, float2* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    float2 total = make_float2(0.0f, 0.0f);
    for (long long pair = 0; pair < pairs; ++pair) {
        const float2 a = first[pair * size + pixel], b = second[pair * size + pixel];
        total.x += a.x * b.x + a.y * b.y, total.y += a.x * b.y - a.y * b.x;
    }
    out[pixel] = total;
}

// out = sum over the pairs of |in|^2, in the order of the pairs. The grid's y is 1.
extern "C" __global__ void sum_power(const float2* __restrict__ in, int size, int pairs, float* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    float total = 0.0f;
    for (long long pair = 0; pair < pairs; ++pair) {
        const float2 z = in[pair * size + pixel];
        total += z.x * z.x + z.y * z.y;
    }
    out[pixel] = total;
}
