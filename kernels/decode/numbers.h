// Reads a caller's floats of 32 or 64 bits by integer steps alone. Doubles are slow on most GPUs and optional in
// OpenCL, and a position far along a repeating texture needs all its digits until it has been wrapped.

typedef struct { u64 digits; int exponent, is_negative, is_finite; } Number;  // digits * 2^exponent

INLINE Number read_number(GLOBAL const void *numbers, i64 index, int is_double) {
    u64 bits = is_double ? ((GLOBAL const u64 *)numbers)[index] : ((GLOBAL const u32 *)numbers)[index];
    int digit_bits = is_double ? 52 : 23, top = is_double ? 2047 : 255, field = (int)(bits >> digit_bits) & top;
    u64 leading = (u64)1 << digit_bits;
    Number n = {(bits & (leading - 1)) | (field ? leading : 0), MAX(field, 1) - top / 2 - digit_bits,
                (int)(bits >> (is_double ? 63 : 31)), field != top};
    return n;
}

INLINE float power_of_two(int exponent) {
    union { u32 bits; float value; } power = {(u32)(CLAMP(exponent, -126, 60) + 127) << 23};
    return power.value;
}

INLINE float clamped(Number n, int high) {
    return n.is_negative ? 0.0f : MIN((float)n.digits * power_of_two(n.exponent), (float)high);
}

// From 0 to `period`.
INLINE float wrapped(Number n, int period) {
    int shift = CLAMP(-n.exponent, 0, 63);
    u64 whole = n.digits >> shift, fraction = n.digits - (whole << shift);
    if (whole >= (u64)period) whole %= (u64)period;
    for (int doubling = 0; doubling < n.exponent; doubling++)
        whole = 2 * whole - (2 * whole >= (u64)period) * (u64)period;
    float part = (float)fraction * power_of_two(n.exponent);
    return n.is_negative && (whole || fraction) ? (float)(period - (int)whole) - part : (float)(int)whole + part;
}
