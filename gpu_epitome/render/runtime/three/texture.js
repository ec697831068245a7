const SAMPLING_MODES = ["anisotropic", "stochastic", "cached"];
const THREE_WRAPS = [THREE.ClampToEdgeWrapping, THREE.RepeatWrapping, THREE.MirroredRepeatWrapping]; // from CLAMP on

function checkSampling(sampling) {
  if (SAMPLING_MODES.includes(sampling)) return;
  throw new RangeError(`sampling must be one of ${SAMPLING_MODES.join(", ")}, not ${sampling}`);
}

// One image of an export. Its offset, repeat, channel, wraps, flipY and colorSpace mean what they do in any texture.
class EpitomeTexture extends THREE.ExternalTexture {
  isEpitomeTexture = true;
  choices = null; // for sprites: an image of each batch. The attribute epitomeImage has a choice, and an index in its batch
  anisotropy = MOST_ANISOTROPY;
  cached = null; // the plain texture that it shows, if any
  #sampling;

  get sampling() { return this.#sampling; }

  set sampling(sampling) {
    checkSampling(sampling);
    this.#sampling = sampling;
    if (!this.isCached) this.show(null);
  }

  // A filtered sample of the compact form is too dear to decode, so the cache serves it.
  get isCached() {
    return this.#sampling === "cached" || (this.#sampling === "anisotropic" && isCompact(this.record) && !this.choices);
  }

  get isSrgb() { return this.colorSpace === THREE.SRGBColorSpace; }

  // Across and down, as the shaders number them.
  get wraps() { return [this.wrapS, this.wrapT].map((wrap) => THREE_WRAPS.indexOf(wrap)); }

  // What three binds. White, because WebGPURenderer's shadows multiply by it even where the shader decodes the image.
  get sourceTexture() { return this.cached ?? this.owner.hooks.white(); }

  set sourceTexture(_) {} // ExternalTexture assigns it

  copy(source) {
    const { owner, record, sampling, taps, choices } = source;
    return Object.assign(super.copy(source), { owner, record, sampling, taps, choices });
  }

  show(cached) {
    if (cached === this.cached) return;
    this.cached = cached;
    if (!this.owner.loader.renderer.isWebGPURenderer) return;
    this.dispose(); // it reads sourceTexture only once otherwise
    this.needsUpdate = true;
  }

  // The image as this texture needs it unpacked. Textures that agree get the same object, and so share the cache's.
  plainImage() {
    const { owner, record, isSrgb, wraps, flipY: bottomUp } = this, key = [record.number, isSrgb, bottomUp, wraps].join();
    return getOrInsert(owner.plainImages, key, () => ({ ...record, owner, isSrgb, wraps, bottomUp, shownBy: new Set() }));
  }
}
