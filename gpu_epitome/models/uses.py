"""What a model says of each of its images: which slots of which materials draw it, and how."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from .gltf import Gltf, Json

WEBP = "EXT_texture_webp"
CLAMP, MIRROR, REPEAT = 33071, 33648, 10497
_NEAREST = 9728
_LEAST_CUTOFF = 0.001  # that `alpha_cutoff` takes

# The slots of the core and of Khronos's extensions, by the object that holds them, less the ending "Texture".
_SLOTS = {
    "": {"normal": "normal-gl", "occlusion": "data", "emissive": "color"},
    "pbrMetallicRoughness": {"baseColor": "color", "metallicRoughness": "data"},
    "KHR_materials_anisotropy": {"anisotropy": "data"},
    "KHR_materials_clearcoat": {"clearcoat": "data", "clearcoatRoughness": "data", "clearcoatNormal": "normal-gl"},
    "KHR_materials_diffuse_transmission": {"diffuseTransmission": "data", "diffuseTransmissionColor": "color"},
    "KHR_materials_iridescence": {"iridescence": "data", "iridescenceThickness": "data"},
    "KHR_materials_pbrSpecularGlossiness": {"diffuse": "color", "specularGlossiness": "color"},
    "KHR_materials_sheen": {"sheenColor": "color", "sheenRoughness": "data"},
    "KHR_materials_specular": {"specular": "data", "specularColor": "color"},
    "KHR_materials_transmission": {"transmission": "data"},
    "KHR_materials_volume": {"thickness": "data"},
}
_WITH_COVERAGE = ("baseColor", "diffuse")
_WITH_DATA_IN_ALPHA = ("diffuseTransmission", "specularGlossiness", "sheenRoughness", "specular")
_NAMES_A_TEXTURE = re.compile("texture|(?<!ver)tex$", re.IGNORECASE)
_NAMES_AN_IMAGE = re.compile("image", re.IGNORECASE)
_Path = tuple[str, ...]


@dataclass(frozen=True)
class Use:
    """One slot of one material."""

    material: int
    slot: Json  # a textureInfo
    texture: int
    kind: str
    alpha: str | None  # coverage or data, if it is read
    cutoff: float | None  # of the image's own alpha, in a cut-out
    wraps: tuple[int, int]
    is_nearest: bool


@dataclass(frozen=True)
class Drawn:
    """An image of which every use is known."""

    uses: list[Use] = field(default_factory=list)
    textures: list[int] = field(default_factory=list)  # also those that no material has
    stand_ins: set[int] = field(default_factory=set)  # the images that viewers without WebP show in its place

    @property
    def alpha(self) -> str | None:
        """None if it is dropped. As coverage it weighs the colour's error, which would not suit any other use."""
        meanings = {use.alpha for use in self.uses}
        return meanings.pop() if len(meanings) == 1 else "data"

    @property
    def kind(self) -> str:
        kinds = {use.kind for use in self.uses}
        if "color" in kinds:
            return "color"
        return kinds.pop() if len(kinds) == 1 else "data"

    @property
    def options(self) -> dict[str, Any]:
        """Those of `factor`. A renderer takes each texture's own sampler, so these are only the image's defaults."""
        cutoffs = {use.cutoff for use in self.uses}
        return {
            "alpha": self.alpha or "coverage",
            "alpha_cutoff": cutoffs.pop() if len(cutoffs) == 1 else None,
            "wrap": "repeat" if all(use.wraps == (REPEAT, REPEAT) for use in self.uses) else "clamp",
            "filter": "nearest" if all(use.is_nearest for use in self.uses) else "linear",
        }


def _alpha(material: Json, name: str) -> str | None:
    if name in _WITH_COVERAGE and material.get("alphaMode", "OPAQUE") != "OPAQUE":
        return "coverage"
    return "data" if name in _WITH_DATA_IN_ALPHA else None


def _cutoff(material: Json, holder: Json, name: str) -> float | None:
    if material.get("alphaMode") != "MASK" or name not in _WITH_COVERAGE:
        return None
    factor = holder.get(f"{name}Factor", [1, 1, 1, 1])[3]  # of alpha
    cutoff = material.get("alphaCutoff", 0.5) / factor if factor else 0
    return cutoff if _LEAST_CUTOFF <= cutoff <= 1 else None


def _uses(model: Gltf) -> Iterator[Use]:
    for index, material in enumerate(model.all("materials")):
        holders = material | material.get("extensions", {}) | {"": material}
        for holder, names in ((holders[key], names) for key, names in _SLOTS.items() if key in holders):
            for name, kind in names.items():
                if (slot := holder.get(f"{name}Texture")) is None:
                    continue
                texture = model.item("textures", slot, "index")
                sampler = model.item("samplers", texture, "sampler") if "sampler" in texture else {}
                yield Use(
                    material=index,
                    slot=slot,
                    texture=model.index("textures", slot, "index"),
                    kind=kind,
                    alpha=_alpha(material, name),
                    cutoff=_cutoff(material, holder, name),
                    wraps=(sampler.get("wrapS", REPEAT), sampler.get("wrapT", REPEAT)),
                    is_nearest=sampler.get("magFilter") == _NEAREST,
                )


def members_of_extensions(value: Any, skipped: set[int], path: _Path = ()) -> Iterator[tuple[_Path, Any]]:
    """Every number and text within any extension, with the keys that lead to it. `skipped` has the ids of objects."""
    if isinstance(value, dict):
        for key, member in value.items():
            if key != "extras" and id(value) not in skipped:
                yield from members_of_extensions(member, skipped, (*path, key))
    elif isinstance(value, list):
        for member in value:
            yield from members_of_extensions(member, skipped, path)
    elif "extensions" in path[:-1]:
        yield path, value


def _suspects(model: Gltf, uses: list[Use]) -> tuple[set[int], set[int]]:
    """The textures and the images that an unknown extension may point to, by the names of its members."""
    textures, images = set[int](), set[int]()
    for path, value in members_of_extensions(model.root, {id(use.slot) for use in uses}):
        inner, is_index = path[path.index("extensions") + 2 :], path[-1] == "index"
        names = " ".join(inner if is_index else inner[-1:])
        if type(value) is int and _NAMES_AN_IMAGE.search(names):
            images.add(value)
        elif type(value) is int and (_NAMES_A_TEXTURE.search(names) or (is_index and path[0] == "materials")):
            textures.add(value)
    return textures, images


def _sources(model: Gltf, texture: Json) -> dict[str, int]:
    """Its images: by the extension that gives each, and its own by the empty name."""
    owners = {"": texture} | texture.get("extensions", {})
    return {name: model.index("images", owner, "source") for name, owner in owners.items() if "source" in owner}


def drawn_images(model: Gltf) -> tuple[dict[int, Drawn], dict[int, str]]:
    """Those that can be factored; and for the others that are not mere stand-ins, why they stay as they are."""
    uses, sources = list(_uses(model)), [_sources(model, texture) for texture in model.all("textures")]
    suspect_textures, suspect_images = _suspects(model, uses)
    reasons, shown = dict.fromkeys(suspect_images, "its use is unknown"), dict[int, int]()
    for texture, images in enumerate(sources):
        if others := images.keys() - {"", WEBP}:
            reasons |= dict.fromkeys(images.values(), f"its texture has {min(others)}")
        elif texture in suspect_textures:
            reasons |= dict.fromkeys(images.values(), "its use is unknown")
        elif images:
            shown[texture] = images.get(WEBP, images.get("", 0))
    drawn = dict[int, Drawn]()
    for use in uses:
        if (image := shown.get(use.texture)) is not None and image not in reasons:
            drawn.setdefault(image, Drawn()).uses.append(use)
    needed = {*reasons, *shown.values()}
    for texture, image in shown.items():
        if image in drawn:
            drawn[image].textures.append(texture)
            drawn[image].stand_ins.update(set(sources[texture].values()) - needed)
    replaced = {*drawn, *(image for own in drawn.values() for image in own.stand_ins)}
    left = (image for image in range(len(model.all("images"))) if image not in replaced)
    return dict(sorted(drawn.items())), {image: reasons.get(image, "no material draws it") for image in left}
