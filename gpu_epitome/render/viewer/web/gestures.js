// Mouse, touch and keyboard, as what they mean.

const TAP_SLOP = { touch: 10, pen: 6, mouse: 3 }; // CSS pixels that a press may move, and still not be a drag
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function placeIn(target, { clientX, clientY }) {
  const box = target.getBoundingClientRect();
  return [clientX - box.left, clientY - box.top];
}

// Reports drags as move(dx, dy), the wheel and pinches as zoom(factor, x, y), and hovering and taps as point([x, y]),
// all in the element's own pixels.
function onPointers(target, { move, zoom, reset, point }) {
  const pointers = new Map();
  let dragging = false;
  target.onpointerdown = (event) => {
    target.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, placeIn(target, event));
    dragging = pointers.size > 1;
  };
  target.onpointerup = (event) => {
    if (pointers.has(event.pointerId) && !dragging) point(pointers.get(event.pointerId));
    pointers.delete(event.pointerId);
  };
  target.onpointercancel = (event) => pointers.delete(event.pointerId);
  target.onpointerleave = (event) => { if (event.pointerType === "mouse") point(null); };
  target.onpointermove = (event) => {
    const now = placeIn(target, event), before = pointers.get(event.pointerId);
    if (!before) return point(now);
    const [across, down] = now.map((at, n) => Math.abs(at - before[n]));
    // The browser takes such a swipe over to scroll the page, but only after it has told of its first moves.
    const scrolls = event.pointerType === "touch" && down > across && getComputedStyle(target).touchAction === "pan-y";
    dragging ||= !scrolls && Math.hypot(across, down) > (TAP_SLOP[event.pointerType] ?? 0);
    if (!dragging) return;
    pointers.set(event.pointerId, now);
    move((now[0] - before[0]) / pointers.size, (now[1] - before[1]) / pointers.size);
    const other = [...pointers.values()].find((place) => place !== now);
    const apart = ([x, y]) => Math.max(Math.hypot(x - other[0], y - other[1]), 1);
    if (other) zoom(apart(now) / apart(before), (now[0] + other[0]) / 2, (now[1] + other[1]) / 2);
  };
  target.addEventListener("wheel", (event) => {
    event.preventDefault();
    zoom(2 ** (-clamp(event.deltaY * (event.deltaMode ? 30 : 1), -300, 300) / 400), ...placeIn(target, event));
  }, { passive: false });
  target.ondblclick = () => reset();
}

// Reports arrow([dx, dy]), enter() and escape(), and zooms as above.
function onKeys(target, { arrow, enter, escape, zoom, reset }) {
  const zoomBy = (factor) => () => zoom(factor, target.clientWidth / 2, target.clientHeight / 2);
  const closer = zoomBy(Math.SQRT2), further = zoomBy(Math.SQRT1_2);
  const actions = { Enter: enter, Escape: escape, 0: reset, "+": closer, "=": closer, "-": further };
  for (const [key, direction] of Object.entries(ARROWS)) actions[key] = () => arrow(direction);
  target.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey || !actions[event.key]) return;
    event.preventDefault();
    actions[event.key]();
  };
}

// Reports where the divider is wanted, as a share of the stage's width. `share()` gives where it is.
function onDivider(share, slideTo) {
  const divider = element("divider"), stage = element("stage");
  divider.onpointerdown = (event) => {
    event.stopPropagation();
    divider.setPointerCapture(event.pointerId);
  };
  divider.onpointermove = (event) => {
    if (!divider.hasPointerCapture(event.pointerId)) return;
    event.stopPropagation();
    slideTo(placeIn(stage, event)[0] / stage.clientWidth);
  };
  divider.onkeydown = (event) => {
    const [step] = ARROWS[event.key] ?? [];
    if (!step) return;
    event.stopPropagation();
    slideTo(share() + 0.02 * step);
  };
}
