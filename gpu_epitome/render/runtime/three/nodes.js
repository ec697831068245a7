// Puts a plan into a material of WebGPURenderer, as nodes. That renderer takes them on ordinary materials too.

// These are made once three/webgpu has been imported, which a page with only WebGLRenderer never does.
function nodeParts({ Node, TSL, MeshBasicNodeMaterial, SpriteNodeMaterial }, language) {
  const ours = new WeakSet(); // so that a user's own nodes are left alone

  // A call of a function in `code`. three's own call nodes cannot pass GLSL's integer textures.
  class CallNode extends Node {
    // Each input is a node and its type.
    constructor(type, name, code, inputs) {
      super(type);
      Object.assign(this, { functionName: name, code, inputs: inputs.map(([node]) => node) });
      this.types = inputs.map(([, own]) => own);
    }

    generate(builder, output) {
      this.code.build(builder);
      const inputs = this.inputs.map((input, n) => input.build(builder, this.types[n]));
      return builder.format(`${this.functionName}(${inputs.join(", ")})`, this.nodeType, output);
    }
  }

  class Rewriter {
    #key;
    #textures; // as nodes
    #lookUps; // the uniforms of each

    constructor(material) { this.material = material; }

    follow(plan) {
      const key = `${plan.key} ${this.material.normalMapType}`;
      if (key !== this.#key) this.#build(plan);
      this.#key = key;
      this.#textures.forEach((node, n) => { node.value = plan.textures[n]; });
      plan.lookUps.forEach(({ job, matrix }, n) => {
        this.#lookUps[n].job.value.fromArray(job);
        this.#lookUps[n].matrix.value.copy(matrix);
      });
    }

    #build(plan) {
      const code = TSL.code(planCode(plan, language)), values = {};
      this.#textures = plan.textures.map((texture) => TSL.uniformTexture(texture));
      this.#lookUps = plan.lookUps.map(({ recipe, slots }, n) => {
        const job = TSL.uniform(new THREE.Vector4()), matrix = TSL.uniform(new THREE.Matrix3());
        const textures = recipe.bound.map((place) => this.#textures[place]);
        // Those whose samplers the look-up takes. A cached one binds the page table, and then its atlases.
        const filtered = recipe.sampling === "cached" ? [textures[1]] : [textures[FIRST_PAGES], textures[FAR]];
        const inputs = [
          ...textures.map((texture) => [texture, "texture"]),
          ...(language === "wgsl" ? filtered.map((texture) => [texture, "sampler"]) : []),
          [matrix.mul(TSL.vec3(TSL.uv(recipe.channel), 1)).xy, "vec2"],
          [TSL.screenCoordinate.xy, "vec2"],
          [job, "vec4"],
          [recipe.choice === null ? TSL.vec2(0) : TSL.attribute("epitomeImage", "vec2"), "vec2"],
        ];
        const columns = new CallNode("mat4", `epitomeLookUp${n}`, code, inputs).toVar();
        for (const slot of Object.keys(slots)) {
          const { column, lanes } = DECODED_SLOTS[slot], value = columns.element(column)[lanes];
          values[slot] = values[slot]?.add(value) ?? value;
        }
        return { job, matrix };
      });
      for (const [name, node] of Object.entries(this.#materialNodes(values))) {
        if (this.material[name] && !ours.has(this.material[name])) continue;
        if (node) ours.add(node);
        if (node || this.material[name]) this.material[name] = node ?? null;
      }
      this.material.needsUpdate = true;
    }

    // What three would make of these textures. The alpha map goes with the colour, which shadows read.
    #materialNodes({ map, alphaMap, normalMap, emissiveMap, aoMap, roughnessMap, metalnessMap }) {
      const own = (name, type = "float") => TSL.reference(name, type, this.material);
      const colour = map && (this.material.color ? TSL.vec4(own("color", "color"), 1).mul(map) : map);
      const normal = normalMap && TSL.normalMap(normalMap, own("normalScale", "vec2"));
      if (normal) normal.normalMapType = this.material.normalMapType;
      return {
        colorNode: alphaMap ? TSL.vec4(colour ?? TSL.materialColor).mul(TSL.vec4(1, 1, 1, alphaMap)) : colour,
        normalNode: normal,
        emissiveNode: emissiveMap?.mul(own("emissive", "color")).mul(own("emissiveIntensity")),
        aoNode: aoMap?.sub(1).mul(own("aoMapIntensity")).add(1),
        roughnessNode: roughnessMap?.mul(own("roughness")),
        metalnessNode: metalnessMap?.mul(own("metalness")),
      };
    }
  }

  // A stand-in for the feedback pass. All of one channel share their nodes, and so their shader.
  const tileCode = TSL.code(TILE_SHADERS[language].sampling), fragments = [];
  let table;

  function feedbackMaterial(isSprite, channel) {
    const material = Object.assign(isSprite ? new SpriteNodeMaterial() : new MeshBasicNodeMaterial(), feedbackValues());
    const own = (name, type) => [TSL.materialReference(`epitome${name}`, type), type];
    material.setTable = (texture) => {
      (table ??= TSL.uniformTexture(texture)).value = texture;
      material.fragmentNode = fragments[channel] ??= new CallNode("vec4", "epitomeFeedbackAt", tileCode, [
        [table, "texture"], own("Surface", "vec4"), own("Style", "vec3"), own("Grid", "vec4"),
        [own("Matrix", "mat3")[0].mul(TSL.vec3(TSL.uv(channel), 1)).xy, "vec2"], [TSL.screenCoordinate.xy, "vec2"],
      ]);
    };
    return material;
  }

  return { Rewriter, feedbackMaterial };
}
