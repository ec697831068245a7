// Puts a plan into a material of WebGLRenderer, by rewriting three's shader chunks.

const CHUNKS = /#include <(map_fragment|normal_fragment_maps|(?:alpha|emissive|ao|roughness|metalness)map_fragment)>/g;
const MAIN = "void main() {";

const setBindings = ({ record }, set) => glslBindings(record.batch, `epitomeSet${set}`);

class ChunkRewriter {
  #plan;
  #uniforms = {}; // never shrinks: three keeps the latest program's for all of a material's programs
  #hook;

  constructor(material) { this.material = material; }

  follow(plan) {
    const set = (name, value) => { (this.#uniforms[name] ??= {}).value = value; };
    plan.sets.forEach((texture, n) => {
      const textures = texture.owner.bindings(texture.record.batch);
      setBindings(texture, n).names.forEach((name, place) => set(name, textures[place]));
    });
    plan.lookUps.forEach(({ job }, n) => set(`epitomeJob${n}`, job));
    if (plan.key !== this.#plan?.key) this.material.needsUpdate = true;
    this.#plan = plan;
    if (this.material.onBeforeCompile !== this.#hook) this.#hookIn();
  }

  // After the material's own hook, which may be set at any time.
  #hookIn() {
    const { material } = this, { onBeforeCompile: own, customProgramCacheKey: ownKey } = material;
    this.#hook = (shader, renderer) => {
      own.call(material, shader, renderer);
      if (!shader.fragmentShader.includes("epitomeLookUp")) this.#rewrite(shader);
    };
    material.onBeforeCompile = this.#hook;
    material.customProgramCacheKey = () => `${ownKey.call(material)} ${own} ${this.#plan.key}`;
    material.needsUpdate = true;
  }

  #rewrite(shader) {
    const { sets, lookUps } = this.#plan, bindings = sets.map(setBindings);
    let body = shader.fragmentShader.replace(CHUNKS, (_, chunk) => THREE.ShaderChunk[chunk]);
    let head = planCode(this.#plan, "glsl") + bindings.map(({ declarations }) => declarations).join(""), calls = "";
    lookUps.forEach(({ recipe, slots }, n) => {
      const [first] = Object.keys(slots), uv = `v${first[0].toUpperCase()}${first.slice(1)}Uv`;
      const job = `epitomeJob${n}${recipe.isPerInstance ? " + vec2(vEpitomeIndex, 0.0)" : ""}`;
      head += `uniform vec2 epitomeJob${n};\n`;
      calls += `\nmat4 epitomeValues${n} = epitomeLookUp${n}(${bindings[recipe.set].textures}, ${uv}, gl_FragCoord.xy, ${job});`;
      for (const slot of Object.keys(slots)) {
        const { column, lanes } = DECODED_SLOTS[slot], value = `epitomeValues${n}[${column}].${lanes.padEnd(4, lanes[0])}`;
        body = body.replace(new RegExp(`texture2D\\( ?${slot}, v\\w+ ?\\)`, "g"), value);
      }
    });
    if (lookUps.some(({ recipe }) => recipe.isPerInstance)) {
      const varying = "flat varying float vEpitomeIndex;\n";
      const vertex = shader.vertexShader.replace(MAIN, `${MAIN}\nvEpitomeIndex = epitomeIndex;`);
      shader.vertexShader = `attribute float epitomeIndex;\n${varying}${vertex}`;
      head += varying;
    }
    shader.fragmentShader = head + body.replace(MAIN, MAIN + calls);
    Object.assign(shader.uniforms, this.#uniforms);
  }
}
