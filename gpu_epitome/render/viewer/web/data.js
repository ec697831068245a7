// What page.py put in the page.

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const sumOf = (list, part) => list.reduce((sum, one) => sum + part(one), 0);

// A function that works out its result once for each first argument.
function remembered(work) {
  const results = new Map();
  return (key, ...more) => results.get(key) ?? results.set(key, work(key, ...more)).get(key);
}

async function inflate(number, Type = Uint8Array) {
  const text = atob(element(`blob-${number}`).textContent), packed = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) packed[n] = text.charCodeAt(n);
  const source = new ReadableStream({ start(stream) { stream.enqueue(packed); stream.close(); } });
  return new Type(await new Response(source.pipeThrough(new DecompressionStream("deflate"))).arrayBuffer());
}
