// A material under one lamp: Lambert's diffuse light, and a GGX highlight. Axes are the surface's right, up and out.
uniform highp sampler2D albedo;
uniform highp sampler2D normals;
uniform highp sampler2D roughness;
uniform vec3 has;  // 1 for each of those that there is; -1 for normals whose green points down
uniform vec3 lamp;
uniform vec3 eye;
uniform vec2 extent;
uniform bool coverage;

const float AMBIENT = 0.06, REFLECTANCE = 0.04, USUAL_ROUGHNESS = 0.6, LAMP_RADIUS = 0.012;

void main() {
    Hit hit = onSurface();
    if (!hit.inside) discard;
    vec4 base = has.x > 0.0 ? textureGrad(albedo, hit.uv, hit.across, hit.down) : vec4(0.7, 0.7, 0.7, 1.0);
    vec3 stored = 2.0 * textureGrad(normals, hit.uv, hit.across, hit.down).xyz - 1.0;
    vec3 normal = has.y == 0.0 ? vec3(0.0, 0.0, 1.0) : normalize(stored * vec3(1.0, has.y, 1.0));
    float rough = has.z > 0.0 ? textureGrad(roughness, hit.uv, hit.across, hit.down).g : USUAL_ROUGHNESS;

    vec3 point = vec3((hit.uv - 0.5) * extent * vec2(1.0, -1.0), 0.0);
    vec3 toLamp = normalize(lamp - point), toEye = normalize(eye - point);
    float facing = max(dot(normal, toLamp), 0.0), seen = max(dot(normal, toEye), 1e-3);
    float halfway = dot(normal, normalize(toLamp + toEye)), alpha = max(rough * rough, 0.01);
    float lobe = pow(alpha / (halfway * halfway * (alpha * alpha - 1.0) + 1.0), 2.0);
    float highlight = REFLECTANCE * lobe * 0.5 / mix(2.0 * facing * seen, facing + seen, alpha);
    float strength = 1.6 * (lamp.z * lamp.z + 0.15) / (dot(lamp - point, lamp - point) + 0.15);
    vec3 diffuse = pow(base.rgb, vec3(2.2));
    vec3 shown = pow(AMBIENT * diffuse + strength * facing * (diffuse + highlight), vec3(1.0 / 2.2));
    if (coverage) shown = overCheckers(vec4(shown * base.a, base.a));
    // A dot marks the place under the lamp.
    float onLamp = 1.0 - smoothstep(0.7 * LAMP_RADIUS, LAMP_RADIUS, distance(point.xy, lamp.xy));
    colour = vec4(mix(shown, vec3(1.0, 0.76, 0.27), onLamp), 1.0);
}
