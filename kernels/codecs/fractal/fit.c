// The fractal encoders' common steps: the source, and the grey map of each candidate by weighted least squares.
//
// A candidate is a piece's X to YY, a tag of the search's own, then the terms of grey, orange and green (pieces.h).

#include "codecs/fractal/domains.h"
#include "codecs/pieces.h"

#define TAG 6
#define CANDIDATE (TAG + 1 + COLOUR_TERMS * COLOURS)
#define LEAST_SHRINKING 0.7f  // texels per pixel; at 0.5 a block would be drawn from itself, which holds no detail

// About the bits of a small signed number.
INLINE float bits_of(int code) { return code ? 2.0f + 1.7f * sqrtf((float)MAX(code, -code)) : 1.3f; }

// One item per texel of the half-size source: it in 16 bits and in 8, and the grey of its pixels.
KERNEL void halve_grey(ITEM, GLOBAL const u8 *image, int width, int height, GLOBAL u8 *grey, GLOBAL u16 *source,
                       GLOBAL u8 *coarse) {
    int sum = 0, across = (width + 1) / 2;
    UNROLL for (int part = 0; part < 4; part++) {
        int x = item % across * 2 + (part & 1), y = item / across * 2 + (part >> 1);
        GLOBAL const u8 *pixel = pixel_at(image, width, height, x, y);
        int own = pixel[0] + 2 * pixel[COLOURS / 2] + pixel[COLOURS - 1];
        if (x < width && y < height) grey[(i64)y * width + x] = (u8)((own + 2) >> 2);
        sum += own;
    }
    source[item] = (u16)(16 * sum), coarse[item] = (u8)((sum + 8) >> 4);
}

// One item per block and slot: rounds the search's candidates, float[block][6][slots], to what a quadtree's
// stream can hold, and estimates their bits.
KERNEL void snap_domains(ITEM, GLOBAL const int *squares, GLOBAL const float *seeds, int slots, int across,
                         int down, GLOBAL int *candidates, GLOBAL float *costs) {
    GLOBAL const int *square = squares + item / slots * 4;
    GLOBAL const float *seed = seeds + (i64)(item / slots) * 6 * slots + item % slots;
    GLOBAL int *own = candidates + (i64)item * CANDIDATE;
    int parts = matrix_parts(square[SIDE]), m[4], at[2], near = 1, bent = 0;
    UNROLL for (int k = 0; k < 4; k++) m[k] = nearest(CLAMP(seed[(2 + k) * slots], -3.0f, 3.0f) * parts);
    float near_bits = 1.5f, bends = 2.0f;
    UNROLL for (int axis = 0; axis < 2; axis++) {
        at[axis] = nearest(2.0f * seed[axis * slots]);
        int away = (at[axis] >> 1) - own_texel(square[axis], square[SIDE]);
        near &= MAX(away, -away) <= NEARBY, bent |= !(at[axis] & 1), near_bits += 0.8f * bits_of(away);
    }
    UNROLL for (int axis = 0; axis < 2; axis++) {
        int texels = axis ? down : across, start = 2 * window_start(square[axis], texels);
        own[axis] = 128 * (near ? at[axis] : CLAMP(at[axis], start, start + 2 * MIN(texels, WINDOW) - 1));
    }
    int isometry = nearest_isometry(m[0], m[1], m[2], m[3]);
    UNROLL for (int k = 0; k < 4; k++) {
        int bend = m[k] - parts * isometry_term(isometry, k);
        own[2 + k] = m[k] * (2048 / parts), bent |= bend, bends += bits_of(bend) - 0.6f;
    }
    // The matrix's lesser singular value is half the difference of these two lengths.
    float turning = sqrtf((float)((m[0] + m[3]) * (m[0] + m[3]) + (m[1] - m[2]) * (m[1] - m[2])));
    float mirroring = sqrtf((float)((m[0] - m[3]) * (m[0] - m[3]) + (m[1] + m[2]) * (m[1] + m[2])));
    int shrinks = fabsf(turning - mirroring) >= 2.0f * LEAST_SHRINKING * parts;
    own[TAG] = near;
    float bits = (near ? near_bits + (isometry ? 4.0f : 0.0f) : 17.5f) + (bent ? bends + 1.5f : 0.0f);
    costs[2 * (i64)item + 1] = shrinks ? bits : 1e15f;
}

// The factors that a value is summed with: the weight, times 1, x, y, the patch, and the value itself.
enum { BY_ONE, BY_X, BY_Y, BY_PATCH, BY_ITSELF, SUMS };

// One item per block and slot; squares is int[block][4], as in a piece. rules is int[COLOUR_TERMS][2], each term's
// step and largest code. Fills in the terms and the squared error, and adds the gains' bits. A colour's gain must
// pay for its bits, at `rd_lambda`.
KERNEL void fit_greys(ITEM, GLOBAL const u8 *image, int width, int height, GLOBAL const sample *source,
                      GLOBAL const int *squares, int slots, GLOBAL const int *rules, float rd_lambda,
                      GLOBAL int *candidates, GLOBAL float *costs) {
    GLOBAL const int *square = squares + item / slots * 4;
    GLOBAL int *own = candidates + (i64)item * CANDIDATE;
    int side = square[SIDE], ramp = square[RAMP], core = side - ramp / 2 * 2, g[6];
    UNROLL for (int k = 0; k < 6; k++) g[k] = own[k];
    // p is the patch and t a colour of the block; `total` sums the weights, and `spread` those times x squared.
    // A window is symmetric, and the image's edge repeats, so the sums of x, y and x y are 0.
    float total = 0.0f, spread = 0.0f, pivot = 0.0f, p_sums[4] = {0.0f, 0.0f, 0.0f, 0.0f}, t_sums[COLOURS][SUMS];
    UNROLL for (int c = 0; c < COLOURS; c++) UNROLL for (int k = 0; k < SUMS; k++) t_sums[c][k] = 0.0f;
    for (int j = 0; j < side; j++)
        for (int i = 0; i < side; i++) {
            int dx = (2 * i + 1 - side) * 128, dy = (2 * j + 1 - side) * 128, values[PAGE_COLOURS];
            i64 u = mapped(g[0], g[2], g[3], dx, dy), v = mapped(g[1], g[4], g[5], dx, dy);
            bicubic(source, (width + 1) / 2, (height + 1) / 2, u, v, values);
            GLOBAL const u8 *pixel = pixel_at(image, width, height, square[LEFT] + i, square[TOP] + j);
            float red = pixel[0], green = pixel[COLOURS / 2], blue = pixel[COLOURS - 1];
            float grey = 0.25f * (red + 2.0f * green + blue), t[3] = {grey - 128.0f, 0.5f * (red - blue), green - grey};
            float w = ramp ? weight_in_piece(dx, dy, side, ramp) / 256.0f : 1.0f, p = values[0] / 256.0f - 128.0f;
            float factors[4] = {w, w * dx / 256.0f, w * dy / 256.0f, w * p};
            total += w, spread += factors[BY_X] * dx / 256.0f;
            if (MAX(MAX(dx, -dx), MAX(dy, -dy)) < 128 * core) pivot += p;
            UNROLL for (int k = 0; k < 4; k++) p_sums[k] += factors[k] * p;
            UNROLL for (int c = 0; c < COLOURS; c++) {
                UNROLL for (int k = 0; k < 4; k++) t_sums[c][k] += factors[k] * t[c];
                t_sums[c][BY_ITSELF] += w * t[c] * t[c];
            }
        }
    // What the mean and the slopes explain is taken out of both; the gain is then one quotient.
    float sloped = rules[2 * SLOPE_X + 1] ? 1.0f / spread : 0.0f, error = 0.0f, bits = 0.0f;
    float p_mean = p_sums[BY_ONE] / total, p_x = p_sums[BY_X], p_y = p_sums[BY_Y];
    float energy = p_sums[BY_PATCH] - p_mean * p_sums[BY_ONE] - sloped * (p_x * p_x + p_y * p_y);
    energy = MAX(energy, 0.0f);
    UNROLL for (int c = 0; c < COLOURS; c++) {
        float *t = t_sums[c], cross = t[BY_PATCH] - p_mean * t[BY_ONE] - sloped * (p_x * t[BY_X] + p_y * t[BY_Y]);
        // A near source holds the block itself, and so would grow without end at a gain of 1.
        int most = rd_lambda > 0.0f && own[TAG] && !c ? 256 / GAIN_STEP : rules[1];
        int code = nearest(cross / (energy + 0.05f * total) * 256.0f / rules[0]);
        code = CLAMP(code, -most, most);
        float gain = code * rules[0] / 256.0f, explained = gain * (2.0f * cross - gain * energy);
        if (c && explained < 4.0f * rd_lambda) code = 0, gain = explained = 0.0f;
        float left = t[BY_ITSELF] - t[BY_ONE] * t[BY_ONE] / total - sloped * (t[BY_X] * t[BY_X] + t[BY_Y] * t[BY_Y])
                   - explained;
        float mean = t[BY_ONE] / total + (c ? 0.0f : 128.0f) - gain * (p_mean - pivot / (core * core));
        float wanted[COLOUR_TERMS] = {gain, mean, sloped * (t[BY_X] - gain * p_x), sloped * (t[BY_Y] - gain * p_y)};
        UNROLL for (int term = 0; term < COLOUR_TERMS; term++) {
            int step = rules[2 * term], high = rules[2 * term + 1] / (term == OFFSET && c ? 2 : 1);
            int value = nearest(256.0f * wanted[term] / step), low = term == OFFSET && !c ? 0 : -high;
            own[TAG + 1 + c * COLOUR_TERMS + term] = value = CLAMP(value, low, high) * step;
            float miss = value / 256.0f - wanted[term];
            left += (term == OFFSET ? total : spread) * miss * miss;
        }
        error += MAX(left, 0.0f) * (c == 1 ? 0.67f : 1.0f);  // orange reaches only red and blue
        bits += !c ? 3.0f + 0.15f * MAX(code, -code) : code ? 4.5f : 0.5f;
    }
    costs[2 * (i64)item] = error, costs[2 * (i64)item + 1] += bits;
}
