// Puts a plan into a material of WebGLRenderer, by rewriting three's shader chunks.

const CHUNKS = /#include <(map_fragment|normal_fragment_maps|(?:alpha|emissive|ao|roughness|metalness)map_fragment)>/g;
const MAIN = "void main() {";

function samplerType({ isArrayTexture, type }) {
  if (isArrayTexture) return "sampler2DArray";
  return type === THREE.IntType ? "isampler2D" : "usampler2D";
}

class ChunkRewriter {
  #plan;
  #uniforms = {}; // never shrinks: three keeps the latest program's for all of a material's programs
  #hook;

  constructor(material) { this.material = material; }

  follow(plan) {
    const set = (name, value) => { (this.#uniforms[name] ??= {}).value = value; };
    plan.textures.forEach((texture, n) => set(`epitomeTexture${n}`, texture));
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
    const { textures, lookUps } = this.#plan, head = [planCode(this.#plan, "glsl")], calls = [], terms = {};
    textures.forEach((texture, n) => head.push(`uniform highp ${samplerType(texture)} epitomeTexture${n};`));
    lookUps.forEach(({ recipe, slots }, n) => {
      const [first] = Object.keys(slots), uv = `v${first[0].toUpperCase()}${first.slice(1)}Uv`;
      const bound = recipe.bound.map((place) => `epitomeTexture${place}`);
      const own = recipe.choice === null ? "vec2(0.0)" : "vEpitomeImage";
      head.push(`uniform vec2 epitomeJob${n};`);
      calls.push(`mat4 epitomeValues${n} = epitomeLookUp${n}(${bound}, ${uv}, gl_FragCoord.xy, epitomeJob${n}, ${own});`);
      for (const slot of Object.keys(slots)) {
        const { column, lanes } = DECODED_SLOTS[slot];
        (terms[slot] ??= []).push(`epitomeValues${n}[${column}].${lanes.padEnd(4, lanes[0])}`);
      }
    });
    if (lookUps.some(({ recipe }) => recipe.choice !== null)) {
      const varying = "flat varying vec2 vEpitomeImage;";
      const vertex = shader.vertexShader.replace(MAIN, `${MAIN}\nvEpitomeImage = epitomeImage;`);
      shader.vertexShader = ["attribute vec2 epitomeImage;", varying, vertex].join("\n");
      head.push(varying);
    }
    const body = shader.fragmentShader
      .replace(CHUNKS, (_, chunk) => THREE.ShaderChunk[chunk])
      .replace(/texture2D\( ?(\w+), v\w+ ?\)/g, (sample, slot) => (terms[slot] ? `(${terms[slot].join(" + ")})` : sample))
      .replace(MAIN, [MAIN, ...calls].join("\n"));
    shader.fragmentShader = [...head, body].join("\n");
    Object.assign(shader.uniforms, this.#uniforms);
  }
}
