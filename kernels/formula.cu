// Any element-wise formula in one launch, with no compilation of its own. `backends/cuda/formulas.py` writes the
// program, and the formula itself on NumPy's arrays is the twin.
//
// An instruction is six integers: the operation, the register that it sets, and four arguments. All threads take the
// same branches. Registers lie in shared memory, since an array with a variable index would otherwise be spilled.

constexpr int REGISTERS = 16, THREADS = 256;
enum { LOAD, NUMBER, CONSTANT, STORE, ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, LESS, NOT_LESS, ROOT, MAGNITUDE,
       HYPOT, EXP, LOG, ARCCOS };

template <typename Value>
__device__ Value one_of(int i, Value a, Value b, Value c, Value d, Value e, Value f, Value g, Value h) {
    return i < 4 ? (i < 2 ? (i < 1 ? a : b) : i < 3 ? c : d) : i < 6 ? (i < 5 ? e : f) : i < 7 ? g : h;
}

// A thread owns one pixel of `out`, which is [count][size][parts], and steps through the images from blockIdx.y.
extern "C" __global__ void __launch_bounds__(THREADS)
formula(const int* __restrict__ program, int length, const float* view0, const float* view1, const float* view2,
        const float* view3, const float* view4, const float* view5, const float* view6, const float* view7, float n0,
        float n1, float n2, float n3, float n4, float n5, float n6, float n7, int width, int size, int count, int parts,
        float* out) {
    __shared__ float registers[REGISTERS * THREADS];
    const int pixel = blockIdx.x * blockDim.x + threadIdx.x;
    if (pixel >= size) return;
    const long long y = pixel / width, x = pixel % width;
    float* own = registers + threadIdx.x;
    for (long long image = blockIdx.y; image < count; image += gridDim.y)
        for (const int* at = program; at < program + 6 * length; at += 6) {
            const int operation = at[0], first = at[2], second = at[3];
            float value;
            if (operation == LOAD) {  // of an operand and one of its parts, by three strides
                const float* view = one_of(first / 2, view0, view1, view2, view3, view4, view5, view6, view7);
                value = view[image * second + y * at[4] + x * at[5] + first % 2];
            } else if (operation == NUMBER) {
                value = one_of(first, n0, n1, n2, n3, n4, n5, n6, n7);
            } else if (operation == CONSTANT) {
                value = __int_as_float(first);
            } else if (operation == STORE) {
                value = out[(image * size + pixel) * parts + at[4]] = own[first * THREADS];
            } else {
                const float a = own[first * THREADS], b = own[second * THREADS];
                if (operation <= MULTIPLY) value = operation == ADD ? a + b : operation == SUBTRACT ? a - b : a * b;
                else if (operation == DIVIDE) value = a / b;
                else if (operation <= MINIMUM) value = a != a || (operation == MAXIMUM ? a > b : a < b) ? a : b;
                else if (operation <= NOT_LESS) value = (operation == LESS ? a < b : a >= b) ? 1.0f : 0.0f;
                else if (operation == ROOT) value = sqrtf(a);
                else if (operation == MAGNITUDE) value = fabsf(a);
                else if (operation == HYPOT) value = hypotf(a, b);
                else value = operation == EXP ? expf(a) : operation == LOG ? logf(a) : acosf(a);
            }
            own[at[1] * THREADS] = value;
        }
}
