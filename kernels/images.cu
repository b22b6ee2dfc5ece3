// Operations on whole images. `backends/images.py` defines them, and `backends/portable_images.py` has their twins.
//
// A parameter named `view` may be strided; its strides follow it, in elements. All other arrays are contiguous.

// out[i][y][x] = view[i][rows[y]][columns[x]] * down[y] * across[x], or 0 where an index is negative.
// A sample has one part or, if complex, two. A part that the input lacks is 0, and one that the output lacks is dropped.
// A thread owns one pixel, and steps through the images from blockIdx.y.
template <typename Pixel>
__device__ void gather(const Pixel* __restrict__ view, long long image_stride, long long row_stride,
                       long long column_stride, int parts, const int* __restrict__ rows,
                       const int* __restrict__ columns, const float* __restrict__ down,
                       const float* __restrict__ across, int width, int size, int count, int out_parts,
                       float* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const int y = pixel / width, x = pixel % width, row = rows[y], column = columns[x];
    const int known = row < 0 || column < 0 ? 0 : parts;
    const float weight = down[y] * across[x];
    for (long long image = blockIdx.y; image < count; image += gridDim.y) {
        const long long from = image * image_stride + row * row_stride + column * column_stride;
        for (int part = 0; part < out_parts; ++part)
            out[(image * size + pixel) * out_parts + part] = part < known ? (float)view[from + part] * weight : 0.0f;
    }
}

extern "C" __global__ void gather_float32(const float* view, long long image_stride, long long row_stride,
                                          long long column_stride, int parts, const int* rows, const int* columns,
                                          const float* down, const float* across, int width, int size, int count,
                                          int out_parts, float* out) {
    gather(view, image_stride, row_stride, column_stride, parts, rows, columns, down, across, width, size, count,
           out_parts, out);
}

extern "C" __global__ void gather_uint16(const unsigned short* view, long long image_stride, long long row_stride,
                                         long long column_stride, int parts, const int* rows, const int* columns,
                                         const float* down, const float* across, int width, int size, int count,
                                         int out_parts, float* out) {
    gather(view, image_stride, row_stride, column_stride, parts, rows, columns, down, across, width, size, count,
           out_parts, out);
}

// The one-sided spectrum of filtered real images, from their unnormalised whole one:
//
//     out[i][y][x] = in[i][rows[y][0]][columns[x][0]] * filter[rows[y][1]][x] / in_size, twice if x has a mirror image
//
// It is 0 for x < 0, and where an index is negative. `filter` has `parts` floats to a sample.
extern "C" __global__ void filter_half(const float2* __restrict__ in, int in_width, int in_size,
                                       const int* __restrict__ rows, const int* __restrict__ columns,
                                       const float* __restrict__ filter, int filter_width, int parts, int width,
                                       int size, int count, float2* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const int y = pixel / width, x = pixel % width, row = rows[2 * y], column = columns[2 * x];
    const bool known = row >= 0 && column >= 0 && 2 * x <= width;
    const int at = known ? (rows[2 * y + 1] * filter_width + x) * parts : 0;
    const float scale = (x == 0 || 2 * x == width ? 1.0f : 2.0f) / in_size;
    const float re = scale * filter[at], im = parts > 1 ? scale * filter[at + 1] : 0.0f;
    for (long long image = blockIdx.y; image < count; image += gridDim.y) {
        const float2 z = known ? in[image * in_size + row * in_width + column] : make_float2(0.0f, 0.0f);
        out[image * size + pixel] = make_float2(z.x * re - z.y * im, z.x * im + z.y * re);
    }
}

// The sum, or the maximum, of each square block of an image. A thread owns one block, so sums have one order.
extern "C" __global__ void reduce_blocks(const float* __restrict__ view, long long row_stride, long long column_stride,
                                         int height, int width, int side, int maximum, int across, int size,
                                         float* __restrict__ out) {
    const int block = blockIdx.x * blockDim.x + threadIdx.x;
    if (block >= size) return;
    const int top = block / across * side, left = block % across * side;
    float total = maximum ? view[top * row_stride + left * column_stride] : 0.0f;
    for (int y = top; y < top + side && y < height; ++y)
        for (int x = left; x < left + side && x < width; ++x) {
            const float value = view[y * row_stride + x * column_stride];
            total = maximum ? (value > total ? value : total) : total + value;
        }
    out[block] = total;
}

// out[y][k] = the sum of in[y][edges[y][k] : edges[y][k + 1]]. A thread owns one segment.
extern "C" __global__ void sum_segments(const float* __restrict__ in, int width, const int* __restrict__ edges,
                                        int segments, int size, float* __restrict__ out) {
    const int segment = blockIdx.x * blockDim.x + threadIdx.x;
    if (segment >= size) return;
    const long long row = segment / segments;
    float total = 0.0f;
    for (int x = edges[segment + row]; x < edges[segment + row + 1]; ++x) total += in[row * width + x];
    out[segment] = total;
}

// sums += frames, and peaks = max(peaks, frames), over the frames. A thread owns one pixel.
template <typename Pixel>
__device__ void add_moments(const Pixel* __restrict__ frames, int count, int size, float* __restrict__ sums,
                            float* __restrict__ peaks) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    float sum = sums[pixel], peak = peaks[pixel];
    for (long long frame = 0; frame < count; ++frame) {
        const float value = (float)frames[frame * size + pixel];
        sum += value;
        peak = value > peak ? value : peak;
    }
    sums[pixel] = sum;
    peaks[pixel] = peak;
}

extern "C" __global__ void add_moments_float32(const float* frames, int count, int size, float* sums, float* peaks) {
    add_moments(frames, count, size, sums, peaks);
}

extern "C" __global__ void add_moments_uint16(const unsigned short* frames, int count, int size, float* sums,
                                              float* peaks) {
    add_moments(frames, count, size, sums, peaks);
}

// out[frame][lane] = the sum of frames[frame][lane : : lanes]. Neighbouring threads read neighbouring pixels.
template <typename Pixel>
__device__ void sum_lanes(const Pixel* __restrict__ frames, int count, int size, int lanes, float* __restrict__ out) {
    const int lane = blockIdx.x * blockDim.x + threadIdx.x;
    if (lane >= lanes) return;
    for (long long frame = blockIdx.y; frame < count; frame += gridDim.y) {
        float total = 0.0f;
        for (long long pixel = lane; pixel < size; pixel += lanes) total += (float)frames[frame * size + pixel];
        out[frame * lanes + lane] = total;
    }
}

extern "C" __global__ void sum_lanes_float32(const float* frames, int count, int size, int lanes, float* out) {
    sum_lanes(frames, count, size, lanes, out);
}

extern "C" __global__ void sum_lanes_uint16(const unsigned short* frames, int count, int size, int lanes, float* out) {
    sum_lanes(frames, count, size, lanes, out);
}

// out[i](r) = image_i(r + times[i] flow(r)), through the cubic B-spline of periodic `coefficients`. They are
// `image_stride` apart, which is 0 if there is one image. A thread owns one pixel, and steps through the times.
extern "C" __global__ void warp_images(const float* __restrict__ coefficients, long long image_stride,
                                       const float* __restrict__ flow, const float* __restrict__ times, int count,
                                       int height, int width, float* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x, size = height * width;
    if (pixel >= size) return;
    for (long long image = blockIdx.y; image < count; image += gridDim.y) {
        // The bounds keep even NaN inside.
        const float y = fminf(fmaxf(pixel / width + height + times[image] * flow[pixel], 1.0f), 3.0f * height);
        const float x = fminf(fmaxf(pixel % width + width + times[image] * flow[size + pixel], 1.0f), 3.0f * width);
        float total = 0.0f;
        for (int row = (int)y - 1; row <= (int)y + 2; ++row)
            for (int column = (int)x - 1; column <= (int)x + 2; ++column) {
                const float a = 2.0f - fabsf(y - row), b = 2.0f - fabsf(x - column);
                const float c = fmaxf(a - 1.0f, 0.0f), d = fmaxf(b - 1.0f, 0.0f);
                total += (a * a * a - 4.0f * c * c * c) * (b * b * b - 4.0f * d * d * d) *
                         coefficients[image * image_stride + row % height * width + column % width];
            }
        out[image * size + pixel] = total * (1.0f / 36.0f);
    }
}
