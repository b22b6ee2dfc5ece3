// A whole chain, or a whole solve, in one launch. `backends/array_engine.py` is the twin.
//
// On a small grid a launch is expected to outlast a transform. So one block takes one pair through all the steps, with
// transforms of its own, between two buffers that stay in the cache. No side has a prime factor above 7.

constexpr int MOST_THREADS = 512, LONGEST = 256;

__device__ inline float2 times(float2 a, float2 b) { return make_float2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x); }

// One pass of Stockham's transform along the middle axis of [outer][n][inner], after radices whose product is `done`.
// `turns` holds exp(2 pi i k / n), and `sign` is the exponent's.
template <int R>
__device__ inline void pass(const float2* in, float2* out, int size, int n, int inner, int done, const float2* turns,
                            float sign) {
    const int part = n / R, pace = part / done;
    float2 roots[R];
#pragma unroll
    for (int q = 0; q < R; ++q) roots[q] = make_float2(turns[q * part].x, sign * turns[q * part].y);
    for (int t = threadIdx.x; t < size / R; t += blockDim.x) {
        const int row = t / inner, outer = row / part, j = row - outer * part, k = j % done;
        const int line = outer * n * inner + t - row * inner;
        float2 v[R];
        v[0] = in[line + j * inner];
#pragma unroll
        for (int q = 1; q < R; ++q) {
            const float2 turn = turns[q * k * pace];
            v[q] = times(in[line + (j + q * part) * inner], make_float2(turn.x, sign * turn.y));
        }
#pragma unroll
        for (int p = 0; p < R; ++p) {
            float2 sum = v[0];
#pragma unroll
            for (int q = 1; q < R; ++q) {
                const int power = p * q % R;
                const float2 term = power == 0       ? v[q]
                                    : 2 * power == R ? make_float2(-v[q].x, -v[q].y)
                                    : R == 4         ? make_float2(-v[q].y * roots[power].y, v[q].x * roots[power].y)
                                                     : times(v[q], roots[power]);
                sum.x += term.x, sum.y += term.y;
            }
            out[line + ((j - k) * R + k + p * done) * inner] = sum;
        }
    }
}

// Unnormalised. The buffers change places, so that `here` always has the data.
__device__ inline void transform(float2*& here, float2*& there, int height, int width, const float2* turns, float sign) {
    const int size = height * width;
#pragma unroll 1
    for (int axis = 0; axis < 2; ++axis, turns += LONGEST) {
        const int n = axis ? width : height, inner = axis ? 1 : width;
        for (int done = 1; done < n;) {
            const int left = n / done;
            const int radix = left % 4 == 0 ? 4 : left % 2 == 0 ? 2 : left % 3 == 0 ? 3 : left % 5 == 0 ? 5 : 7;
            __syncthreads();  // the last pass is whole
            if (radix == 4) pass<4>(here, there, size, n, inner, done, turns, sign);
            if (radix == 2) pass<2>(here, there, size, n, inner, done, turns, sign);
            if (radix == 3) pass<3>(here, there, size, n, inner, done, turns, sign);
            if (radix == 5) pass<5>(here, there, size, n, inner, done, turns, sign);
            if (radix == 7) pass<7>(here, there, size, n, inner, done, turns, sign);
            float2* const written = there;
            there = here, here = written, done *= radix;
        }
    }
    __syncthreads();
}

// The sample of a grid that has the frequency (y, x), or -1.
__device__ inline int place(int y, int x, int height, int width) {
    const bool held = 2 * abs(y) < height && 2 * abs(x) < width;
    return held ? (y < 0 ? y + height : y) * width + (x < 0 ? x + width : x) : -1;
}

// `links` has (height, width, parts) for each filter: the grid that it leads to, and its floats to a sample, with 0 for
// the band alone. The last grid is the work grid. `buffers` has 2 `room` samples for each pair, and a work grid's.
//
// With `steps` below 0, out = chain(in) + more * plus. Otherwise `out` is the end of Clenshaw's recurrence, as in
// chain.cu, with (a, b, c) for each step in `coefficients`.
extern "C" __global__ void __launch_bounds__(MOST_THREADS)
small_chain(const float2* in, const float2* plus, int more, const int* links, int count, const float* band,
            const float* filter0, const float* filter1, const float* filter2, const float* filter3,
            const float* filter4, const float* image0, const float* image1, const float* image2, const float* image3,
            const float* guide, float leading, const float* coefficients, int steps, float2* buffers, int room,
            float2* out) {
    __shared__ float2 turns[2 * LONGEST];
    const int work_height = links[3 * count - 3], work_width = links[3 * count - 2], work = work_height * work_width;
    const long long first = static_cast<long long>(blockIdx.x) * work;
    in += first, plus += first, out += first;
    float2 *here = buffers + 2LL * blockIdx.x * room + first, *there = here + room;
    float2 *current = steps % 2 ? there + room : out, *previous = steps % 2 ? out : there + room;
    for (int i = threadIdx.x; steps >= 0 && i < work; i += blockDim.x) {
        const float g = leading * guide[i] * band[i];
        current[i] = make_float2(g * in[i].x, g * in[i].y), previous[i] = make_float2(0.0f, 0.0f);
    }
    for (int step = 0; step < abs(steps); ++step) {
        const float2* from = steps < 0 ? in : current;
        int from_height = work_height, from_width = work_width;
        for (int link = 0; link < count; ++link) {
            const int height = links[3 * link], width = links[3 * link + 1], parts = links[3 * link + 2];
            const float* filter = link == 0 ? filter0 : link == 1 ? filter1 : link == 2 ? filter2 : link == 3 ? filter3 : filter4;
            const float* image = link == 0 ? image0 : link == 1 ? image1 : link == 2 ? image2 : image3;
            const bool last = link == count - 1;
            __syncthreads();  // `from` is whole
            for (int i = threadIdx.x; i < height * width; i += blockDim.x) {
                const int row = i / width, column = i - row * width;
                const int y = 2 * row < height ? row : row - height, x = 2 * column < width ? column : column - width;
                const int source = place(y, x, from_height, from_width), at = place(y, x, work_height, work_width);
                float2 z = make_float2(0.0f, 0.0f);
                if (source >= 0 && at >= 0 && place(y, x, height, width) >= 0 && band[at] > 0.0f) {
                    z = from[source];
                    if (parts) z = times(z, make_float2(filter[at * parts], parts > 1 ? filter[2 * at + 1] : 0.0f));
                }
                if (!last) {
                    there[i] = z;
                } else if (steps < 0) {
                    out[i] = more ? make_float2(z.x + plus[i].x, z.y + plus[i].y) : z;
                } else {
                    const float a = coefficients[3 * step], g = guide[i] * band[i];
                    const float kept = a + coefficients[3 * step + 1] - a * g, c = g * coefficients[3 * step + 2];
                    previous[i] = make_float2(kept * current[i].x - a * g * z.x + c * in[i].x - previous[i].x,
                                              kept * current[i].y - a * g * z.y + c * in[i].y - previous[i].y);
                }
            }
            if (last) break;
            for (int i = threadIdx.x; i < height + width; i += blockDim.x) {
                float2& turn = turns[i < height ? i : i - height + LONGEST];
                sincospif(i < height ? 2.0f * i / height : 2.0f * (i - height) / width, &turn.y, &turn.x);
            }
            float2* const written = there;
            there = here, here = written;
#pragma unroll 1
            for (int sign = 1; sign >= -1; sign -= 2) {
                transform(here, there, height, width, turns, sign);
                for (int i = threadIdx.x; sign > 0 && i < height * width; i += blockDim.x) {
                    const float factor = image[i] * (1.0f / (height * width));
                    here[i].x *= factor, here[i].y *= factor;
                }
            }
            from = here, from_height = height, from_width = width;
        }
        float2* const next = previous;
        previous = current, current = next;
    }
}
