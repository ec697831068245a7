// For #pixels: one sample at the centre of each pixel.
void main() {
    colour = epitomeSampleLod(map, pages, 0, inPane() / vec2(epitomeImage(0).size), 0.0);
}
