// The test scene #floor. sampling.js declares `sampled`.
uniform vec4 grid;  // the scale and the shift of the pixels
out vec4 colour;

void main() {
    vec2 pixel = (gl_FragCoord.xy + grid.zw) / grid.xy;
    vec2 uv = vec2((pixel.x - 256.0) / 4.0, 128.0) / (256.0 - pixel.y + 16.0);
    colour = sampled(uv, dFdx(uv) * grid.x, dFdy(uv) * grid.y);
}
