// The joint fit's forward model and its adjoint. `backends/forward.py` defines them, and `portable_forward.py` is the twin.
//
//     frame_l = gain_l (drift_l h * (specimen light_l) + background)
//
// Two frames travel as the parts of one complex image, so batches are [pair][y][x] of float2. `exposures` is
// [frame][ENTRIES]. A thread owns one pixel. Where it sums over the pairs, it takes all of them in order, and the
// grid's y is 1. Elsewhere it steps through them from blockIdx.y.

// A frame's gain, which is 0 for the partner of an odd last one; its number in the recording, or -1; its pair's drift
// over the extent; what the warp multiplies; and along y and x, the first of the spline's coefficients and four weights.
enum { GAIN, NUMBER, DRIFT, SCAN = DRIFT + 2, ROWS = SCAN + 2, COLUMNS = ROWS + 5, ENTRIES = COLUMNS + 5 };

// light = gain * the pattern, and if it `lights`, work = light * specimen. The pattern is read through the spline if `splined`.
// Each frame has its own if `pattern_stride` is not 0.
extern "C" __global__ void read_light(const float* __restrict__ pattern, long long pattern_stride, int pattern_width,
                                      int splined, const float* __restrict__ exposures,
                                      const float* __restrict__ specimen, int width, int size, int pairs,
                                      int lights, float2* __restrict__ light, float2* __restrict__ work) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const int y = pixel / width, x = pixel % width;
    const float s = specimen[pixel];
    for (long long pair = blockIdx.y; pair < pairs; pair += gridDim.y) {
        float2 both = make_float2(0.0f, 0.0f);
        for (int part = 0; part < 2; ++part) {
            const float* own = exposures + (2 * pair + part) * ENTRIES;
            if (own[NUMBER] < 0.0f) continue;
            const float* image = pattern + (long long)own[NUMBER] * pattern_stride;
            float value = 0.0f;
            if (splined) {
                const float* corner = image + (y + (int)own[ROWS]) * pattern_width + x + (int)own[COLUMNS];
                for (int i = 0; i < 4; ++i)
                    for (int j = 0; j < 4; ++j)
                        value += own[ROWS + 1 + i] * own[COLUMNS + 1 + j] * corner[i * pattern_width + j];
            } else {
                value = image[pixel];
            }
            (part ? both.y : both.x) = value * own[GAIN];
        }
        light[pair * size + pixel] = both;
        if (lights) work[pair * size + pixel] = make_float2(both.x * s, both.y * s);
    }
}

// out(r) = in(r + move) along one axis, by Lagrange's polynomial through five samples, with zeros beyond the edge.
// move = sign (fields[0] scan_y + fields[1] scan_x), within `most`. If it `lights`, work = out * specimen too.
extern "C" __global__ void warp_light(const float2* __restrict__ in, const float* __restrict__ fields,
                                      const float* __restrict__ exposures, float sign, float most, int along_x,
                                      int width, int size, int pairs, float2* __restrict__ out, int lights,
                                      const float* __restrict__ specimen, float2* work) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const int stride = along_x ? 1 : width, length = along_x ? width : size / width, place = pixel / stride % length;
    const float down = sign * fields[pixel], across = sign * fields[size + pixel];
    for (long long pair = blockIdx.y; pair < pairs; pair += gridDim.y) {
        const float* own = exposures + 2 * pair * ENTRIES + SCAN;
        const float a = fminf(fmaxf(down * own[0] + across * own[1], -most), most);
        const float b = fminf(fmaxf(down * own[ENTRIES] + across * own[ENTRIES + 1], -most), most);
        float2 total = make_float2(0.0f, 0.0f);
#pragma unroll
        for (int k = -2; k <= 2; ++k) {
            if (place + k < 0 || place + k >= length) continue;
            float2 z = in[pair * size + pixel + k * stride];
#pragma unroll
            for (int j = -2; j <= 2; ++j)
                if (j != k) z = make_float2(z.x * (a - j) * (1.0f / (k - j)), z.y * (b - j) * (1.0f / (k - j)));
            total = make_float2(total.x + z.x, total.y + z.y);
        }
        out[pair * size + pixel] = total;
        if (lights) work[pair * size + pixel] = make_float2(total.x * specimen[pixel], total.y * specimen[pixel]);
    }
}

// From one grid's spectra to another's, under scale * transfer * exp(-2 pi i drift.f) within the band, or `back`
// under its conjugate. The transfer is on the fine grid: the input's on the way there, and the output's on the way back.
extern "C" __global__ void detect(const float2* __restrict__ in, int in_height, int in_width,
                                  const float2* __restrict__ transfer, const float* __restrict__ exposures,
                                  float cutoff_y, float cutoff_x, float scale, int back, int width, int size, int pairs,
                                  float2* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const int height = size / width;
    const int y = (pixel / width + height / 2) % height - height / 2, x = (pixel % width + width / 2) % width - width / 2;
    const int up = y < 0 ? -2 * y : 2 * y, aside = x < 0 ? -2 * x : 2 * x;
    const bool passes = up < height && up < in_height && aside < width && aside < in_width &&
                        (y / cutoff_y) * (y / cutoff_y) + (x / cutoff_x) * (x / cutoff_x) < 1.0f;
    const int from = passes ? (y + in_height) % in_height * in_width + (x + in_width) % in_width : 0;
    const float2 t = transfer[back ? pixel : from];
    for (long long pair = blockIdx.y; pair < pairs; pair += gridDim.y) {
        float2 result = make_float2(0.0f, 0.0f);
        if (passes) {
            const float* drift = exposures + 2 * pair * ENTRIES + DRIFT;
            float sine, cosine;
            sincospif(-2.0f * (drift[0] * y + drift[1] * x), &sine, &cosine);
            const float re = scale * (t.x * cosine - t.y * sine), im = (back ? -scale : scale) * (t.x * sine + t.y * cosine);
            const float2 z = in[pair * in_height * in_width + from];
            result = make_float2(z.x * re - z.y * im, z.x * im + z.y * re);
        }
        out[pair * size + pixel] = result;
    }
}

// out[frame] = signal + gain * haze * background, for the first `count` frames.
extern "C" __global__ void unpack_frames(const float2* __restrict__ signal, const float* __restrict__ background,
                                         float haze, const float* __restrict__ exposures, int size, int count,
                                         float* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const float b = haze * background[pixel];
    for (long long frame = blockIdx.y; frame < count; frame += gridDim.y) {
        const float2 z = signal[frame / 2 * size + pixel];
        out[frame * size + pixel] = (frame % 2 ? z.y : z.x) + b * exposures[frame * ENTRIES + GAIN];
    }
}

// `signal` is replaced by what is sent back: (of_data (frame - background) + of_signal signal) / variance + flat.
// sums is [3][pixel]: the deviance of the samples that are not held out, of those that are, and sum gain * sent.
extern "C" __global__ void compare_frames(float2* __restrict__ signal, const float* __restrict__ frames,
                                          const float* __restrict__ labels, int label_count,
                                          const float* __restrict__ dark, float camera_gain,
                                          const float* __restrict__ background, float haze,
                                          const float* __restrict__ exposures, float of_data, float of_signal,
                                          float flat, int hold_out, int size, int pairs, float* __restrict__ sums) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const int label = (int)labels[pixel];
    const float least = dark[pixel], b = haze * background[pixel];
    float kept = 0.0f, held = 0.0f, to_background = 0.0f;
    for (long long pair = 0; pair < pairs; ++pair) {
        const float2 z = signal[pair * size + pixel];
        float2 sent = make_float2(0.0f, 0.0f);
        for (int part = 0; part < 2; ++part) {
            const float* own = exposures + (2 * pair + part) * ENTRIES;
            const long long number = (long long)own[NUMBER];
            if (number < 0 || label == 0) continue;
            const float model = part ? z.y : z.x, even = b * own[GAIN], frame = frames[number * size + pixel];
            const float expected = model + even, miss = frame - expected;
            const bool is_held = label == number % label_count + 1;
            (is_held ? held : kept) += miss * miss / (least + camera_gain * fmaxf(expected + miss / 3.0f, 0.0f));
            if (is_held && hold_out) continue;
            const float value =
                (of_data * (frame - even) + of_signal * model) / (least + camera_gain * fmaxf(expected, 0.0f)) + flat;
            (part ? sent.y : sent.x) = value;
            to_background += value * own[GAIN];
        }
        signal[pair * size + pixel] = sent;
    }
    sums[pixel] = kept;
    sums[size + pixel] = held;
    sums[2 * size + pixel] = to_background;
}

// out = sum_l seen_l light_l, and then seen *= specimen.
extern "C" __global__ void reach_specimen(float2* __restrict__ seen, const float2* __restrict__ light,
                                          const float* __restrict__ specimen, int size, int pairs,
                                          float* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const float s = specimen[pixel];
    float total = 0.0f;
    for (long long pair = 0; pair < pairs; ++pair) {
        const float2 z = seen[pair * size + pixel], l = light[pair * size + pixel];
        total += z.x * l.x + z.y * l.y;
        seen[pair * size + pixel] = make_float2(z.x * s, z.y * s);
    }
    out[pixel] = total;
}

// The adjoint of reading one pattern through the spline. A thread owns a sample of the pattern.
extern "C" __global__ void reach_pattern(const float* __restrict__ lit, int fine_height, int fine_width,
                                         const float* __restrict__ exposures, int width, int size, int pairs,
                                         float* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    float total = 0.0f;
    for (long long frame = 0; frame < 2 * pairs; ++frame) {
        const float* own = exposures + frame * ENTRIES;
        const float* image = lit + frame / 2 * 2 * fine_height * fine_width + frame % 2;
        const int y = pixel / width - (int)own[ROWS], x = pixel % width - (int)own[COLUMNS];
        float sum = 0.0f;
        for (int i = 0; i < 4; ++i)
            for (int j = 0; j < 4; ++j)
                if (y - i >= 0 && y - i < fine_height && x - j >= 0 && x - j < fine_width)
                    sum += own[ROWS + 1 + i] * own[COLUMNS + 1 + j] * image[2 * ((y - i) * fine_width + x - j)];
        total += sum * own[GAIN];
    }
    out[pixel] = total;
}

// One step of a positive image, in two launches. `backends/positive.py` has the formula and the twin.
// Images are one ring of samples, row after row, with more than a row and a sample in all.

__device__ int on_ring(int index, int size) { return index < 0 ? index + size : index >= size ? index - size : index; }

// out = the step's local mean, weighted by the image: B(ahead^2 descent) / B(ahead^2 curvature), with B binomial.
extern "C" __global__ void positive_ratio(const float* __restrict__ ahead, const float* __restrict__ descent,
                                          const float* __restrict__ curvature, int width, int size,
                                          float* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    float pull = 0.0f, weight = 0.0f;
    for (int y = -1; y <= 1; ++y)
        for (int x = -1; x <= 1; ++x) {
            const int i = on_ring(pixel + y * width + x, size);
            const float share = (y ? 1.0f : 2.0f) * (x ? 1.0f : 2.0f) * ahead[i] * ahead[i];
            pull += share * descent[i];
            weight += share * curvature[i];
        }
    out[pixel] = pull / weight;
}

// out is [3][pixel]: the new root, the new `ahead`, and its square.
extern "C" __global__ void positive_step(const float* __restrict__ root, const float* __restrict__ ahead,
                                         const float* __restrict__ descent, const float* __restrict__ curvature,
                                         const float* __restrict__ boost, const float* __restrict__ ratio,
                                         float length, float momentum, float least,
                                         float least_ahead, float lowest, int width, int size, float* __restrict__ out) {
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    float smooth = 0.0f;
    for (int y = -1; y <= 1; ++y)
        for (int x = -1; x <= 1; ++x) {
            const int i = on_ring(pixel + y * width + x, size);
            smooth += (y ? 0.25f : 0.5f) * (x ? 0.25f : 0.5f) * ratio[i];
        }
    const float own = descent[pixel] / curvature[pixel], change = own + boost[pixel] * (own - smooth);
    const float factor = change * (length / 2.0f) + 1.0f;
    // Unlike fmaxf, these comparisons let a NaN through, by which a fit that has failed is known.
    const float moved = (factor < least ? least : factor > 1.0f / least ? 1.0f / least : factor) * ahead[pixel];
    const float next = moved < lowest ? lowest : moved, far = (next - root[pixel]) * momentum + next;
    const float lead = far < least_ahead * next ? least_ahead * next : far;
    out[pixel] = next;
    out[size + pixel] = lead;
    out[2 * size + pixel] = lead * lead;
}
