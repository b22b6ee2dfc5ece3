// Pixel reassignment and the patterns' variance, in one pass over the frames:
//
//     covariance(r) = sum over frames, sum over shifts s of weight(s) pattern(r - s) frame(r + s)
//     variance(r)   = sum over frames of pattern(r)^2
//
// Frames and patterns are periodic images [pair][y][x] of float2, two to a pair. A block of
// TILE_X x TILE_Y threads copies its tile of one pair, with a halo, into shared memory, and takes
// every shift from there. blockIdx.z chooses a group of the pairs, so that a small image still fills
// the GPU, and the outputs are [group][y][x]. Each has one owner and a fixed order of sums.

#define TILE_X 32
#define TILE_Y 8
#define HALO 4  // the largest `reach`
#define PITCH (TILE_X + 2 * HALO)

// `offsets` holds (y, x) for each shift, none beyond `reach`. Images are at least HALO pixels each way.
extern "C" __global__ void __launch_bounds__(TILE_X * TILE_Y)
shifted_covariance(const float2* __restrict__ frames, const float2* __restrict__ patterns,
                   const int* __restrict__ offsets, const float* __restrict__ weights, int shifts, int reach,
                   int height, int width, int pairs, float* __restrict__ covariance, float* __restrict__ variance) {
    __shared__ float2 frame_tile[(TILE_Y + 2 * HALO) * PITCH];
    __shared__ float2 pattern_tile[(TILE_Y + 2 * HALO) * PITCH];

    const int left = blockIdx.x * TILE_X, top = blockIdx.y * TILE_Y;
    const int tx = threadIdx.x, ty = threadIdx.y;
    const int centre = (ty + reach) * PITCH + tx + reach;
    const long long size = (long long)height * width;
    float total = 0.0f, squares = 0.0f;

    for (long long pair = blockIdx.z; pair < pairs; pair += gridDim.z) {
        for (int row = ty; row < TILE_Y + 2 * reach; row += TILE_Y) {
            const long long line = pair * size + (long long)((top + row - reach + height) % height) * width;
            for (int column = tx; column < TILE_X + 2 * reach; column += TILE_X) {
                const long long i = line + (left + column - reach + width) % width;
                frame_tile[row * PITCH + column] = frames[i];
                pattern_tile[row * PITCH + column] = patterns[i];
            }
        }
        __syncthreads();  // the tiles are whole

        float sum = 0.0f;
        for (int s = 0; s < shifts; ++s) {
            const int step = offsets[2 * s] * PITCH + offsets[2 * s + 1];
            const float2 f = frame_tile[centre + step], p = pattern_tile[centre - step];
            sum += weights[s] * (f.x * p.x + f.y * p.y);
        }
        total += sum;
        const float2 p = pattern_tile[centre];
        squares += p.x * p.x + p.y * p.y;
        __syncthreads();  // the tiles may be replaced
    }

    if (left + tx < width && top + ty < height) {
        const long long i = blockIdx.z * size + (long long)(top + ty) * width + left + tx;
        covariance[i] = total;
        variance[i] = squares;
    }
}
