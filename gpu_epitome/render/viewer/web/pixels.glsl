// For #pixels: each pixel as it is stored. Through a shared page, a filtered sample would take twice as long.
void main() {
    colour = epitomeFetch(map, pages, 0, ivec2(inPane()));
}
