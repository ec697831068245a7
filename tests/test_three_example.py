"""examples/three in the browser, against the same material made of plain textures."""

from urllib.parse import urlsplit

import numpy as np
import pytest
from browser import EXAMPLE, chromium_fixture, screenshot, three_js
from PIL import Image
from samples import photo, sprite

import gpu_epitome as ge

browser = chromium_fixture()

# Stands in for epitome-material.js.
PLAIN = """
import * as THREE from "three";
export async function loadEpitomeMaterial() {
  const material = new THREE.MeshStandardMaterial({ transparent: true });
  for (const role of ROLES) {
    material[role] = await new THREE.TextureLoader().loadAsync(`export/${role}.png`);
    Object.assign(material[role], { generateMipmaps: false, minFilter: THREE.LinearFilter });
  }
  material.map.colorSpace = THREE.SRGBColorSpace;
  return material;
}
"""


def drawn(browser, folder, plain_roles=None):
    """Requests are answered from files, and never leave the browser."""

    def answer(route):
        path = urlsplit(route.request.url).path[1:]
        if plain_roles and path == "epitome-material.js":
            route.fulfill(body=PLAIN.replace("ROLES", repr(plain_roles)), content_type="text/javascript")
        else:
            route.fulfill(path=folder / path.removeprefix("export/") if path.startswith("export/") else EXAMPLE / path)

    three_js()
    page, complaints = browser.new_page(viewport={"width": 200, "height": 200}), []
    page.on("pageerror", complaints.append)
    page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
    page.route("**/*", answer)
    page.goto("http://127.0.0.1/index.html")
    page.wait_for_selector("canvas", timeout=60_000)
    pixels = screenshot(page, timeout=90_000)
    page.close()
    assert not complaints
    return pixels


def material():
    slopes = np.gradient(photo("brick", 48, 64).astype(float))
    normals = np.dstack([-slopes[1], slopes[0], np.full((48, 64), 40)])
    normals = np.rint(127.5 + 127.5 * normals / np.linalg.norm(normals, axis=2, keepdims=True)).astype(np.uint8)
    layers = {
        "colour": {"file": photo(height=48, width=64), "texture": "bc1"},
        "bumps": {"file": normals, "kind": "normal-gl"},
        "roughness": {"file": photo("camera", 48, 64) // 2 + 90, "kind": "data"},
    }
    return ge.factor(layer=layers, psnr=27, effort="fast"), ["map", "normalMap", "roughnessMap"]


def cut_out():
    return ge.factor(sprite(64), psnr=30, effort="fast"), ["map"]


def compact():
    layers = {"colour": photo(height=48, width=64), "roughness": photo("camera", 48, 64) // 2 + 90}
    return ge.factor(layer=layers, psnr=36, effort="instant"), ["map", "roughnessMap"]


@pytest.mark.parametrize("make", [material, cut_out, compact])
def test_it_looks_like_plain_textures_of_the_reconstruction(browser, make, tmp_path):
    factoring, roles = make()
    factoring.export(tmp_path)
    for index, role in enumerate(roles):
        Image.fromarray(factoring.reconstruct(image=index)).save(tmp_path / f"{role}.png")
    ours, plain = drawn(browser, tmp_path), drawn(browser, tmp_path, roles)
    lit = np.abs(plain - plain[0, 0]).max(axis=2) > 8
    assert lit.mean() > 0.1
    # Not to the bit: a plain sRGB texture is filtered in linear light, and with no regard to alpha.
    assert np.abs(ours - plain)[lit].mean() < 1
    assert np.abs(ours - plain)[~lit].mean() < 0.2
