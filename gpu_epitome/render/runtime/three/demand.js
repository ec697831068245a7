// Which plain textures a view needs, and how fine. The level of detail is that at an object's nearest point, seen
// square on: an anisotropic filter reads no finer, so the estimate errs only towards using more of the cache.

const densities = new WeakMap(); // by uv attribute

// Units of uv for each unit of length: the mean, by area, of the least along each triangle's sides.
function uvDensity({ index, attributes }, channel) {
  const { position } = attributes, uv = attributes[`uv${channel || ""}`];
  if (!uv) return 0;
  const { version } = uv.isInterleavedBufferAttribute ? uv.data : uv;
  if (densities.get(uv)?.version === version) return densities.get(uv).density;
  const triangle = new THREE.Triangle(), corners = [triangle.a, triangle.b, triangle.c];
  const uvs = corners.map(() => new THREE.Vector2());
  let sum = 0, total = 0;
  for (let first = 0; first + 2 < (index ?? position).count; first += 3) {
    corners.forEach((corner, n) => {
      const vertex = index ? index.getX(first + n) : first + n;
      corner.fromBufferAttribute(position, vertex);
      uvs[n].fromBufferAttribute(uv, vertex);
    });
    const area = triangle.getArea(), along = (a, b) => uvs[a].distanceTo(uvs[b]) / corners[a].distanceTo(corners[b]);
    if (!(area > 0)) continue;
    sum += area * Math.min(along(0, 1), along(1, 2), along(2, 0));
    total += area;
  }
  const density = total ? sum / total : 0;
  densities.set(uv, { version, density });
  return density;
}

// Pixels of the screen for each of the geometry's units, at its nearest. Infinite where that cannot be told.
function pixelsPerUnit(object, camera, screenHeight) {
  const isPlain = object.isSprite || (object.isMesh && !object.isInstancedMesh && !object.isBatchedMesh);
  if (!isPlain || camera.isArrayCamera) return Infinity;
  const atUnitDepth = (object.matrixWorld.getMaxScaleOnAxis() * camera.projectionMatrix.elements[5] * screenHeight) / 2;
  if (!camera.isPerspectiveCamera || object.material.sizeAttenuation === false) return Math.abs(atUnitDepth);
  if (!object.geometry.boundingBox) object.geometry.computeBoundingBox();
  const toView = new THREE.Matrix4().multiplyMatrices(camera.matrixWorldInverse, object.matrixWorld);
  const box = (object.boundingBox ?? object.geometry.boundingBox).clone().applyMatrix4(toView);
  return atUnitDepth / Math.max(-box.max.z, camera.near);
}

function texelsPerUnit(texture, geometry) {
  if (texture.matrixAutoUpdate) texture.updateMatrix();
  const [ux, uy, , vx, vy] = texture.matrix.elements, { width, height } = texture.record;
  const least = Math.min(Math.hypot(ux * width, uy * height), Math.hypot(vx * width, vy * height));
  return least * uvDensity(geometry, texture.channel);
}

// Calls use(texture, material, lod) for those that are in view, or that cut out a shadow.
function forPlainTextures(renderer, scene, camera, use) {
  if (scene.matrixWorldAutoUpdate) scene.updateMatrixWorld();
  if (!camera.parent && camera.matrixWorldAutoUpdate) camera.updateMatrixWorld();
  const toClip = new THREE.Matrix4().multiplyMatrices(camera.projectionMatrix, camera.matrixWorldInverse);
  const frustum = new THREE.Frustum().setFromProjectionMatrix(toClip, camera.coordinateSystem, camera.reversedDepth);
  const screenHeight = renderer.getRenderTarget()?.height ?? renderer.getDrawingBufferSize(new THREE.Vector2()).y;
  scene.traverseVisible((object) => {
    for (const material of [object.material ?? []].flat()) {
      const textures = Object.keys(material).filter((slot) => material[slot]?.isCached && !isTiled(material, slot))
        .map((slot) => material[slot]);
      if (!textures.length || !material.visible || !object.layers.test(camera.layers)) continue;
      const isInView = () => (object.isSprite ? frustum.intersectsSprite(object) : frustum.intersectsObject(object));
      const isSeen = !object.frustumCulled || isInView(), cutsShadow = object.castShadow && material.alphaTest > 0;
      const needed = textures.filter((one) => isSeen || (cutsShadow && (one === material.map || one === material.alphaMap)));
      if (!needed.length) continue;
      const pixels = pixelsPerUnit(object, camera, screenHeight);
      for (const texture of needed) {
        use(texture, material, pixels === Infinity ? 0 : Math.log2(texelsPerUnit(texture, object.geometry) / pixels));
      }
    }
  });
}
