/* What gcc calls on the H8/300H, for which Debian's compiler has no library. */
#include <stddef.h>
#include <stdint.h>

void *memcpy(void *to, const void *from, size_t length) {
    for (size_t at = 0; at < length; at++)
        ((uint8_t *)to)[at] = ((const uint8_t *)from)[at];
    return to;
}

/* Only by shifts: a `*` on 32 bits would call this very function. */
uint32_t __mulsi3(uint32_t a, uint32_t b) {
    uint32_t product = 0;
    for (; b; a <<= 1, b >>= 1)
        if (b & 1)
            product += a;
    return product;
}

static uint32_t size_of(int32_t value) {
    return value < 0 ? -(uint32_t)value : (uint32_t)value;
}

/* Long division. It leaves the remainder in `rest`. */
static uint32_t divide(uint32_t *rest, uint32_t divisor) {
    uint32_t quotient = 0, bit = 1;
    for (; bit && divisor <= *rest >> 1; bit <<= 1)
        divisor <<= 1;
    for (; bit; divisor >>= 1, bit >>= 1) {
        if (*rest >= divisor) {
            *rest -= divisor;
            quotient |= bit;
        }
    }
    return quotient;
}

int32_t __divsi3(int32_t a, int32_t b) {
    uint32_t rest = size_of(a), quotient = divide(&rest, size_of(b));
    return (int32_t)((a < 0) != (b < 0) ? -quotient : quotient);
}

int32_t __modsi3(int32_t a, int32_t b) {
    uint32_t rest = size_of(a);
    divide(&rest, size_of(b));
    return (int32_t)(a < 0 ? -rest : rest);
}
