// From a stack under plane waves to one spectrum. `backends/bands.py` defines these, and has their twins.
//
// A parameter named `view` may be strided; its strides follow it, in elements. All other arrays are contiguous.

__device__ float2 times(float2 a, float2 b) { return make_float2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x); }

// out[2 j] + i out[2 j + 1] = carrier[j] sum_l matrix[j][l] (view[l][rows[y]][columns[x]] - offset)
// carrier[j] = down[j][y][0] across[j][node[y]][x] + down[j][y][1] across[j][node[y] + 1][x]
// A thread owns one pixel, and steps through the pairs from blockIdx.y.
template <typename Pixel>
__device__ void mix(const Pixel* __restrict__ view, long long frame_stride, long long row_stride, int count,
                    float offset, const int* __restrict__ rows, const int* __restrict__ columns,
                    const int* __restrict__ node, const float2* __restrict__ down, const float2* __restrict__ across,
                    int nodes, const float2* __restrict__ matrix, int pairs, int width, int size,
                    float* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const int y = pixel / width, x = pixel % width;
    const Pixel* own = view + rows[y] * row_stride + columns[x];
    for (long long pair = blockIdx.y; pair < pairs; pair += gridDim.y) {
        float2 total = make_float2(0.0f, 0.0f);
        for (int frame = 0; frame < count; ++frame) {
            const float counts = (float)own[frame * frame_stride] - offset;
            const float2 weight = matrix[pair * count + frame];
            total = make_float2(total.x + counts * weight.x, total.y + counts * weight.y);
        }
        const float2 *factors = down + 2 * (pair * (size / width) + y), *table = across + (pair * nodes + node[y]) * width + x;
        const float2 a = times(factors[0], table[0]), b = times(factors[1], table[width]);
        const float2 band = times(total, make_float2(a.x + b.x, a.y + b.y));
        out[2 * pair * size + pixel] = band.x;
        out[(2 * pair + 1) * size + pixel] = band.y;
    }
}

extern "C" __global__ void mix_float32(const float* view, long long frame_stride, long long row_stride, int count,
                                       float offset, const int* rows, const int* columns, const int* node,
                                       const float2* down, const float2* across, int nodes, const float2* matrix,
                                       int pairs, int width, int size, float* out) {
    mix(view, frame_stride, row_stride, count, offset, rows, columns, node, down, across, nodes, matrix, pairs, width,
        size, out);
}

extern "C" __global__ void mix_uint16(const unsigned short* view, long long frame_stride, long long row_stride,
                                      int count, float offset, const int* rows, const int* columns, const int* node,
                                      const float2* down, const float2* across, int nodes, const float2* matrix,
                                      int pairs, int width, int size, float* out) {
    mix(view, frame_stride, row_stride, count, offset, rows, columns, node, down, across, nodes, matrix, pairs, width,
        size, out);
}

// out(q) = tables[0](q) C(q) + sum_k sum_s tables[1](q + s k) (R_k + s i I_k)(q + s k), with s = 1 and -1.
// `spectra` and `tables` are half spectra of `band_height` x `band_width`. `out` is one of `height` x `width` samples.
// A thread owns one coefficient. Where q + s k has x < 0, it reads the mirror image.
extern "C" __global__ void assemble(const float2* __restrict__ spectra, const float2* __restrict__ tables,
                                    int band_height, int band_width, const int* __restrict__ places, int waves,
                                    int height, int width, float2* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x, half = width / 2 + 1, band = band_height * band_width;
    if (pixel >= height * half) return;
    const int row = pixel / half, qy = 2 * row < height ? row : row - height, qx = pixel % half;
    float2 total = make_float2(0.0f, 0.0f);
    for (int term = 1; term < 2 * waves + 2 && 2 * abs(qy) < height && 2 * qx < width; ++term) {
        const int wave = term / 2, sign = wave == 0 ? 0 : term % 2 ? -1 : 1;
        const int fy = wave ? qy + sign * places[2 * wave - 2] : qy, fx = wave ? qx + sign * places[2 * wave - 1] : qx;
        const int side = fx < 0 ? -1 : 1;
        if (2 * abs(fy) >= band_height || abs(fx) >= band_width) continue;
        const int at = (side * fy + band_height) % band_height * band_width + side * fx;
        const float2 real = spectra[2LL * wave * band + at], imaginary = spectra[(2LL * wave + 1) * band + at];
        const float turn = (float)(side * sign);
        const float2 part = times(tables[(wave ? band : 0) + at],
                                  make_float2(real.x - turn * imaginary.y, real.y + turn * imaginary.x));
        total = make_float2(total.x + part.x, total.y + side * part.y);
    }
    out[pixel] = total;
}

// out is [4][image][y][x]: each block's sum, sum of squares, sum of products with the reference, and maximum.
// A last block that would overrun is moved back. A thread owns one block, and steps through the images from blockIdx.y.
template <typename Pixel>
__device__ void block_moments(const Pixel* __restrict__ view, long long image_stride, long long row_stride, int count,
                              int height, int width, int side, const float* __restrict__ reference,
                              long long reference_stride, int step, float* __restrict__ out) {
    const int block = blockIdx.x * blockDim.x + threadIdx.x, across = (width + side - 1) / side;
    const int blocks = (height + side - 1) / side * across;
    if (block >= blocks) return;
    const int top = max(min(block / across * side, height - side), 0), left = max(min(block % across * side, width - side), 0);
    for (long long image = blockIdx.y; image < count; image += gridDim.y) {
        float sum = 0.0f, squares = 0.0f, products = 0.0f, peak = -3.4e38f;
        for (int y = top; y < min(top + side, height); ++y)
            for (int x = left; x < min(left + side, width); ++x) {
                const float own = (float)view[image * image_stride + y * row_stride + x];
                sum += own;
                squares += own * own;
                products += own * reference[y * reference_stride + x * step];
                peak = fmaxf(peak, own);
            }
        float* target = out + image * blocks + block;
        const long long kind = (long long)count * blocks;
        target[0] = sum;
        target[kind] = squares;
        target[2 * kind] = products;
        target[3 * kind] = peak;
    }
}

extern "C" __global__ void block_moments_float32(const float* view, long long image_stride, long long row_stride,
                                                 int count, int height, int width, int side,
                                                 const float* view_of_reference, long long reference_stride, int step,
                                                 float* out) {
    block_moments(view, image_stride, row_stride, count, height, width, side, view_of_reference, reference_stride, step, out);
}

extern "C" __global__ void block_moments_uint16(const unsigned short* view, long long image_stride,
                                                long long row_stride, int count, int height, int width, int side,
                                                const float* view_of_reference, long long reference_stride, int step,
                                                float* out) {
    block_moments(view, image_stride, row_stride, count, height, width, side, view_of_reference, reference_stride, step, out);
}
