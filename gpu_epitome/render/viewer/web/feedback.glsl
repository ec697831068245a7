// The feedback pass of the scene: the tile that each pixel reads. It is drawn at `grid.xy` of the pane's size.
uniform vec2 grid;
uniform bool isBare;

void main() {
    Spot spot = onSurface();
    if (!spot.inside) discard;
    colour = isBare ? vec4(0.0) : epitomeFeedback(epitomeSpot(spot.uv, spot.across * grid.x, spot.down * grid.y));
}
