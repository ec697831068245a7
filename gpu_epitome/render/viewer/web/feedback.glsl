// The feedback pass of the scene: the tile that each pixel reads. It is drawn at `grid.xy` of the pane's size.
uniform vec2 grid;
uniform bool isBare;

void main() {
    Hit hit = onSurface();
    if (!hit.inside) discard;
    colour = isBare ? vec4(0.0) : sampled(hit.uv, hit.across * grid.x, hit.down * grid.y);
}
