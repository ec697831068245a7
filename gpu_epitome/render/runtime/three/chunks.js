// Puts a plan into a material of WebGLRenderer, by rewriting three's shader chunks.

const CHUNKS = /#include <(map_fragment|normal_fragment_maps|(?:alpha|emissive|ao|roughness|metalness)map_fragment)>/g;
const MAIN = "void main() {";

function samplerType({ isArrayTexture, type }) {
  if (isArrayTexture) return "sampler2DArray";
  return { [THREE.IntType]: "isampler2D", [THREE.UnsignedIntType]: "usampler2D" }[type] ?? "sampler2D";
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
      head.push(`uniform vec4 epitomeJob${n};`);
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

// A stand-in for the feedback pass.
function chunkFeedbackMaterial(isSprite, channel) {
  const material = isSprite ? new THREE.SpriteMaterial() : new THREE.MeshBasicMaterial();
  const uniforms = { epitomeTable: { value: null } };
  for (const [name, value] of Object.entries(feedbackValues())) {
    material[name] = value;
    uniforms[name] = { value };
  }
  material.defines = channel ? { [`USE_UV${channel}`]: "" } : {};
  material.setTable = (table) => { uniforms.epitomeTable.value = table; };
  material.onBeforeCompile = (shader) => {
    Object.assign(shader.uniforms, uniforms);
    shader.vertexShader = shader.vertexShader.replace(MAIN, `
      uniform mat3 epitomeMatrix;
      varying vec2 vEpitomeUv;
      ${MAIN}
        vEpitomeUv = (epitomeMatrix * vec3(uv${channel || ""}, 1.0)).xy;`);
    shader.fragmentShader = `${TILE_SHADERS.glsl.sampling}
      uniform highp isampler2D epitomeTable;
      uniform vec4 epitomeSurface, epitomeGrid;
      uniform vec3 epitomeStyle;
      varying vec2 vEpitomeUv;
      void main() {
        gl_FragColor = epitomeFeedbackAt(
          epitomeTable, epitomeSurface, epitomeStyle, epitomeGrid, vEpitomeUv, gl_FragCoord.xy);
      }`;
  };
  return material;
}
