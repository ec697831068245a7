"""What the general shader costs: fetches, time beside a plain texture's, and the errors of its mips."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from common import Job, geomean, table
from frames import Cost, Drawing, Renderer, counting, padded_to_rgba

import gpu_epitome as ge
from gpu_epitome.factoring.mips import last_mip
from gpu_epitome.render.shaders.general import general_shader, needs_of
from gpu_epitome.render.uniforms import atlas_uniforms, image_uniforms

FORMS = {"direct, 32 dB": {"compact": False, "psnr": 32}, "compact, 40 dB": {"compact": True, "psnr": 40}}
MIPS = range(5)  # the last is stored
COMPARED_SIDE = 256  # of a mip's top left
TO_LINEAR = 3  # among the uniforms

# `view.x` is the level of detail. The image is mirrored beyond its edge.
PLACE = "let uv = 1 - abs(1 - 2 * fract((TURN * at.xy * exp2(view.x) / size + 0.4) / 2));"
# llvmpipe ends all loops once a pixel has run 65,535 rounds of them, which one more loop shows.
COUNTED = """var rounds = 0.0;
    while (rounds < min(fetches, 3)) { rounds += 1; }
    return counted(value, rounds < min(fetches, 3));"""
FETCH = f"{PLACE} let value = epitomeFetch(map, pages, bilinear, 0, vec2i(uv * size)); {COUNTED}"
PLAIN = f"{PLACE} return textureSampleLevel(plain, bilinear, uv, view.x);"
# With `view.y` at 1, it gives the level's own texels. A second shader for those would take as long again to compile.
SAMPLE = f"""{PLACE}
    let texel = at.xy / vec2f(epitomeLevelSize(epitomeImage(0), i32(view.x)));
    let value = epitomeSampleLod(map, pages, bilinear, 0, select(uv, texel, view.y > 0), view.x);
    if (view.y > 0) {{ return value; }}
    {COUNTED}"""
CASES = {"`epitomeFetch`": (FETCH, 0.0), "bilinear, level 0": (SAMPLE, 0.0)} | {
    f"trilinear, levels {n} and {n + 1}": (SAMPLE, n + 0.5) for n in range(4)
}


class Measured(NamedTuple):
    """One image's figures."""

    costs: dict[str, Cost]  # by case, with the time over a plain texture's
    errors: list[np.ndarray]  # by mip


def _with_odd_sides(words: np.ndarray) -> np.ndarray:
    """llvmpipe compiles a shader anew for each mix of sides that are powers of two. No fetch sees the padding."""
    return np.pad(words, [(0, 1 if side % 2 == 0 else 2) for side in words.shape])


def _measured(renderer: Renderer, factoring: ge.Factoring) -> Measured:
    contents = factoring._contents
    (image,), (atlas,), needs = contents.images, contents.atlases, needs_of([contents])
    numbers = np.int32(image_uniforms(contents, image) + atlas_uniforms(atlas))
    numbers[TO_LINEAR] = 0  # stored values, as the plain texture gives
    numbers = np.pad(numbers, (0, 4 * needs.slot_rows - len(numbers)))
    mips = [factoring.reconstruct(mip=mip) for mip in range(last_mip(image.info.width, image.info.height) + 1)]
    bindings = {
        "epitomeUniforms": renderer.uniform(f"array<vec4i, {needs.slot_rows}>", numbers),
        "size": renderer.uniform("vec2f", np.float32([image.info.width, image.info.height, 0, 0])),
        "map": renderer.texture([_with_odd_sides(atlas.map.reshape(atlas.map_shape))[None]]),
        "pages": renderer.texture([padded_to_rgba(atlas.pages)], is_array=True),
        "plain": renderer.texture([padded_to_rgba(mip)[None] for mip in mips]),
        "bilinear": renderer.sampler(mipmap_filter="linear"),
    }
    source = counting(general_shader(needs, "wgsl"))
    drawings = {body: Drawing(renderer, source, body, bindings) for body in (FETCH, SAMPLE, PLAIN)}
    measured = Measured({}, [])
    for case, (body, lod) in CASES.items():
        ours, plain = drawings[body].cost([lod, 0]), drawings[PLAIN].cost([lod, 0])
        measured.costs[case] = ours._replace(seconds=ours.seconds / plain.seconds)
    for mip in MIPS:
        truth = mips[mip][:COMPARED_SIDE, :COMPARED_SIDE].astype(int)
        height, width, _ = truth.shape
        measured.errors.append(abs(drawings[SAMPLE].picture([mip, 1], width, height)[..., :3] - truth))
    return measured


def _cost_cell(costs: list[Cost]) -> str:
    cell = f"{np.mean([cost.fetches for cost in costs]):.0f}; {geomean(cost.seconds for cost in costs):,.0f}x"
    return f"over {cell}" if any(cost.is_cut for cost in costs) else cell


def _error_cell(errors: list[np.ndarray]) -> str:
    return f"{np.mean([error.mean() for error in errors]):.2f}; {max(error.max() for error in errors)}"


def shader(job: Job) -> str:
    renderer, by_form = Renderer(), defaultdict[str, list[Measured]](list)
    for form, options in FORMS.items():
        for image in job.few:
            factoring = ge.factor(image, mipmaps=True, effort="fast", **options)
            is_shared = needs_of([factoring._contents]).shared  # which costs several times as much
            by_form[f"{form}, shared page" if is_shared else form].append(_measured(renderer, factoring))
    forms = sorted(by_form, key=len)
    columns = [by_form[form] for form in forms]
    costs = [["images", *map(len, columns)]]
    costs += [[case, *(_cost_cell([one.costs[case] for one in column]) for column in columns)] for case in CASES]
    errors = [[mip, *(_error_cell([one.errors[mip] for one in column]) for column in columns)] for mip in MIPS]
    tables = table(["fetches; time", *forms], costs), table(["mip: mean error; largest", *forms], errors)
    return "\n\n".join([*tables, f"The device was {renderer.name}."])


PARTS = {"shader": shader}
