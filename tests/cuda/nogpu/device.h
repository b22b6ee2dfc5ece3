// What a kernel sees once `ptx` has turned it into C. Every register is a u64 of raw bits.
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef uint64_t u64, b64, pred;
typedef uint32_t u32, b32;
typedef uint16_t u16, b16;
typedef uint8_t u8, b8;
typedef int64_t s64;
typedef int32_t s32;
typedef int16_t s16;
typedef int8_t s8;

// The thread that is running, under PTX's names for its special registers.
typedef struct {
    u32 tid[3], ntid[3], ctaid[3], nctaid[3], lane;
    u64 shared;
} Thread;
extern Thread thread;

void wait_for_block(void);
u32 shuffle(u32 lanes, u32 value, int source);
void trap(const char* why);

#define INLINE static inline __attribute__((always_inline))
#define REINTERPRET(name, Float, Bits)                                                           \
    INLINE Float as_##name(u64 bits) { Bits b = bits; Float f; memcpy(&f, &b, sizeof f); return f; } \
    INLINE u64 bits_of_##name(Float f) { Bits b; memcpy(&b, &f, sizeof f); return b; }
REINTERPRET(f16, _Float16, u16)
REINTERPRET(f32, float, u32)
REINTERPRET(f64, double, u64)

// CuPy compiles with subnormal floats flushed to zero.
INLINE u64 flushed(u64 bits) { return bits & 0x7f800000 ? bits : bits & 0x80000000; }

// Four of the eight bytes of a and b, or their signs, as the nibbles of `selectors` say.
INLINE u32 prmt(u32 a, u32 b, u32 selectors) {
    u32 out = 0;
    for (int i = 0; i < 4; ++i) {
        const u32 selector = selectors >> 4 * i, byte = ((u64)b << 32 | a) >> 8 * (selector & 7) & 255;
        out |= (selector & 8 ? (byte & 128 ? 255u : 0) : byte) << 8 * i;
    }
    return out;
}

// Any bitwise function of three words, from its truth table.
INLINE u32 lop3(u32 a, u32 b, u32 c, u32 table) {
    u32 out = 0;
    for (int row = 0; row < 8; ++row)
        if (table >> row & 1) out |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
    return out;
}
