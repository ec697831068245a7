// Logarithms and exponentials to about 1e-6, on lanes, which no back end's own library takes alike.

typedef union { vf real; vi bits; } lanes_bits;

// For x from -80 to 0.
INLINE vf exp_f(vf x) {
    lanes_bits power;
    vi whole = to_i(x * 1.44269504f - 0.5f);
    vf r = x - to_f(whole) * 0.69314718f;
    power.bits = (whole + 127) << 23;
    vf upper = 1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720)));
    return power.real * (1.0f + r * (1.0f + r * (0.5f + r * upper)));
}

// For normal, positive x.
INLINE vf log_f(vf x) {
    lanes_bits parts;
    parts.real = x;
    vi whole = (parts.bits - 0x3f3504f3) >> 23;  // leaves a factor within the root of 2 of 1
    parts.bits -= whole * (1 << 23);
    vf s = (parts.real - 1.0f) / (parts.real + 1.0f), square = s * s;
    return to_f(whole) * 0.69314718f + 2.0f * s * (1.0f + square * (1.0f / 3 + square * (0.2f + square / 7.0f)));
}
