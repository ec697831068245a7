"""From GLSL to HLSL and WGSL.

The sources keep to the part of GLSL that those can say line for line: one variable to a declaration, braces round every
branch, no writes to parameters or to several components, unsigned shift counts of the operand's own width, and `?:`
only as the whole right side of an assignment.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

_TYPE = r"(?:bool|u?int|float|[iu]?vec[234]|[iu]?sampler(?:2D(?:Array)?)?|Epitome[A-Z]\w+)"
_PAGES_ARGUMENT = re.compile(r"(?<![.\w])(pages\d*), (?=image|slot)")  # in a call of one of our functions


def _calls(text: str, name: str, rewrite: Callable[..., str]) -> str:
    """Replaces each call of a function whose name matches with `rewrite(name, *arguments)`, the innermost first."""
    for call in reversed(list(re.finditer(rf"\b({name})\(", text))):
        depth, at, cuts = 1, call.end(), [call.end() - 1]
        while depth:
            depth += {"(": 1, ")": -1}.get(text[at], 0)
            if not depth or (depth == 1 and text[at] == ","):
                cuts.append(at)
            at += 1
        arguments = [text[start + 1 : stop].strip() for start, stop in pairwise(cuts)]
        text = text[: call.start()] + rewrite(call[1], *arguments) + text[at:]
    return text


def _renamed(text: str, names: dict[str, str]) -> str:
    return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), text)


def _outside_glsl(text: str) -> str:
    """There, vectors are compared with `==`, and the pages' filter is an object that goes wherever they go."""
    text = _calls(text, "equal", lambda _, left, right: f"({left}) == {right}")
    text = text.replace("sampler2DArray pages,", "sampler2DArray pages, sampler bilinear,")
    return _PAGES_ARGUMENT.sub(r"\1, bilinear, ", text)


def _glsl(text: str) -> str:
    return re.sub(r"\b[iu]?sampler2D", r"highp \g<0>", text)


def _hlsl(text: str) -> str:
    def constructor(name: str, *parts: str) -> str:
        return f"(({name})({parts[0]}))" if len(parts) == 1 else f"{name}({', '.join(parts)})"

    def zeroed(found: re.Match[str]) -> str:
        """A variable, but not a struct's member."""
        return f"{found[0]} = ({found[1]})0" if found[1] else found[0]

    def fetch(_: str, of: str, at: str, lod: str) -> str:
        vector = "ivec4" if of == "pages" else "ivec3"  # only the pages are an array
        return f"{of}.Load({vector}({at}, {lod}))"

    text = _calls(_outside_glsl(text), "texelFetch", fetch)
    text = _calls(text, "textureLod", lambda _, of, at, lod: f"{of}.SampleLevel(bilinear, {at}, {lod})")
    text = _calls(text, "[iu]?vec[234]", constructor)
    text = re.sub(r"(?ms)^struct .*?^};|^ +(Epitome\w+) \w+(?=;)", zeroed, text)
    text = re.sub(r"(?m)^const", "static const", text).replace("for (", "[loop] for (")
    names = {f"{p}vec{n}": f"{scalar}{n}" for p, scalar in (("", "float"), ("i", "int"), ("u", "uint")) for n in "234"}
    names |= {"sampler2D": "Texture2D<float4>", "sampler2DArray": "Texture2DArray<float4>"}
    names |= {"usampler2D": "Texture2D<uint4>", "isampler2D": "Texture2D<int4>", "sampler": "SamplerState"}
    return _renamed(text, names | {"mix": "lerp", "fract": "frac", "dFdx": "ddx", "dFdy": "ddy"})


def _wgsl(text: str) -> str:
    def name_first(declarations: str) -> str:
        return re.sub(rf"\b({_TYPE}) (\w+)", r"\2: \1", declarations)

    def struct(found: re.Match[str]) -> str:
        return name_first(found[1]).replace(";", ",")

    def function(found: re.Match[str]) -> str:
        result, name, parameters = found.groups()
        return f"fn {name}({name_first(parameters)}) -> {result}"

    def fetch(_: str, of: str, at: str, lod: str) -> str:
        at = re.sub(r"^ivec3\((.*), (\w+)\)$", r"ivec2(\1), \2", at)  # the page is an argument of its own
        return f"textureLoad({of}, {at}, {lod})"

    text = _calls(_outside_glsl(text), "texelFetch", fetch)
    text = re.sub(
        r"textureLod\(pages, vec3\((\w+), float\((\w+)\)\)", r"textureSampleLevel(pages, bilinear, \1, \2", text
    )
    text = re.sub(r" = (.*) \? (.*) : (.*);", r" = select(\3, \2, \1);", text)
    text = re.sub(r"(?ms)^(struct .*?^});", struct, text)
    text = re.sub(rf"(?m)^({_TYPE}) (\w+)\((.*?)\)", function, text)
    text = re.sub(r"(?m)^const int (\w+)", r"const \1", text)
    text = re.sub(rf"(?m)(^ +|for \()({_TYPE}) (\w+)", r"\1var \3: \2", text)  # local variables
    names = {f"{prefix}vec{n}": f"vec{n}{prefix or 'f'}" for prefix in ("", "i", "u") for n in "234"}
    names |= {"sampler2D": "texture_2d<f32>", "sampler2DArray": "texture_2d_array<f32>"}
    names |= {"usampler2D": "texture_2d<u32>", "isampler2D": "texture_2d<i32>"}
    return _renamed(text, names | {"int": "i32", "uint": "u32", "float": "f32", "dFdx": "dpdx", "dFdy": "dpdy"})


@lru_cache(maxsize=1024)
def _definition(text: str, language: str) -> str:
    return {"glsl": _glsl, "hlsl": _hlsl, "wgsl": _wgsl}[language](text)


def constant_vectors(name: str, vectors: list[list[int]], language: str) -> str:
    """The declaration of an array of uvec4, in a form that `translated` leaves as it is.

    It is no `const` in WGSL, because wgpu would copy all of that at each read.
    """
    head, vector, tail = {
        "glsl": ("const uvec4 {0}[{1}] = uvec4[{1}](", "uvec4", ");"),
        "hlsl": ("static const uint4 {0}[{1}] = {{", "uint4", "};"),
        "wgsl": ("var<private> {0} = array<vec4u, {1}>(", "vec4u", ");"),
    }[language]
    rows = (f"    {vector}({', '.join(f'0x{word:08X}u' for word in words)})" for words in vectors)
    return "\n".join([head.format(name, len(vectors)), ",\n".join(rows), tail])


def translated(text: str, language: str) -> str:
    """A definition at a time, since most are the same in every baked shader."""
    return "\n\n".join(_definition(part, language) for part in re.split(r"\n\n(?=\S)", text))
