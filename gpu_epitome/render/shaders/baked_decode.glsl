{% include "types.glsl" %}

struct EpitomeLayers {
{% for n in layer_numbers %}
    vec4 layer{{ n }};
{% endfor %}
};

struct EpitomeImages {
{% for n in layer_numbers %}
    EpitomeImage layer{{ n }};
{% endfor %}
};

{% for layer in layers %}
// What the batch's images have in common is written here. The rest is in the table.
EpitomeImage epitomeLayer{{ loop.index0 }}(isampler2D table, int index) {
{% for row, place in layer.table_places.items() %}
    ivec4 own{{ row }} = texelFetch(table, {{ place }}, 0);
{% endfor %}
{% set rows = layer.rows %}
{% include "image.glsl" %}
    return image;
}

{% endfor %}
EpitomeImages epitomeImages(isampler2D table, int index) {
    EpitomeImages images;
{% for n in layer_numbers %}
    images.layer{{ n }} = epitomeLayer{{ n }}(table, index);
{% endfor %}
    return images;
}

uint epitomeWord(sampler2D map, EpitomeImage image, int at) {
    return texelFetch(map, ivec2(at & {{ map_width - 1 }}, at >> {{ map_width.bit_length() - 1 }}u), 0).x;
}

{% include "texels.glsl" %}

{% include "entries.glsl" %}

{% for layer in layers %}
EpitomeBlock epitomeBlockOf{{ loop.index0 }}(EpitomeImage image, EpitomeEntry entry) {
    EpitomeBlock fields;
    fields.copy = {{ "epitomeCopyOf(entry.word0, entry.word1)" if copies else -1 }};
{% for member, value in layer.fields[0].items() %}
    fields.{{ member }} = {{ value }};
{% endfor %}
{% for changes in layer.fields[1:] %}
    if (entry.tier >= {{ loop.index }}) {
{% for member, value in changes.items() %}
        fields.{{ member }} = {{ value }};
{% endfor %}
    }
{% endfor %}
    return epitomeBlockFrom(image, entry, fields);
}

{% endfor %}
{% include "windows.glsl" %}

{% if compact %}
{% include "compact.glsl" %}

{% endif %}
// A pixel of every layer, with the look-ups that the next pixel mostly shares.
struct EpitomePixels {
    EpitomeLayers values;
    EpitomeEntry entry;
{% if residual %}
{% for n in layer_numbers %}
    EpitomeResidual residual{{ n }};
{% endfor %}
{% endif %}
};

// Makes a window's pixels ready to be decoded. A batch that reads a shared page has one layer.
EpitomePixels epitomeOpen(sampler2D map, EpitomeImages images, ivec4 window, EpitomePixels old) {
    EpitomePixels pixels = old;
{% if shared %}
    pixels.entry = epitomeFindEntry(map, images.layer0, window.xy);
    pixels.residual0 = epitomeWithShared(map, images.layer0, epitomeBlockOf0(images.layer0, pixels.entry), window);
{% elif residual %}
{% for n in layer_numbers %}
    pixels.residual{{ n }} = epitomeResidual(map, images.layer{{ n }}, window);
{% endfor %}
{% endif %}
    return pixels;
}

// A pixel of the window that is open. `old` is the pixel before, unless this one is the first.
EpitomePixels epitomeDecode({{ parameters }}, EpitomeImages images, ivec2 at, EpitomePixels old, bool isFirst) {
    EpitomePixels pixels = old;
    if (isFirst || !epitomeInSquare(old.entry.corner, old.entry.size, at)) {
        pixels.entry = epitomeFindEntry(map, images.layer0, at);
    }
{% for n in layer_numbers %}
    EpitomeImage image{{ n }} = images.layer{{ n }};
    EpitomeBlock block{{ n }} = epitomeBlockOf{{ n }}(image{{ n }}, pixels.entry);
{% if residual %}
    vec4 stored{{ n }} = epitomeStored(map, pages{{ n }}, image{{ n }}, block{{ n }}, pixels.residual{{ n }}, at);
{% else %}
    vec4 stored{{ n }} = epitomePixel(pages{{ n }}, image{{ n }}, block{{ n }}, at, ivec2(0));
{% endif %}
{% if compact %}
    pixels.values.layer{{ n }} = epitomeDecoded(image{{ n }}, stored{{ n }});
{% else %}
    pixels.values.layer{{ n }} = epitomeStraight(image{{ n }}, stored{{ n }});
{% endif %}
{% endfor %}
    return pixels;
}
