// What page.py put in the page.

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

async function inflate(number, Type = Uint8Array) {
  const text = atob(element(`blob-${number}`).textContent), packed = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) packed[n] = text.charCodeAt(n);
  const source = new ReadableStream({ start(stream) { stream.enqueue(packed); stream.close(); } });
  return new Type(await new Response(source.pipeThrough(new DecompressionStream("deflate"))).arrayBuffer());
}

// A block's matrix takes a position in the image to one on its page. Its gain is that of its strongest channel.
class Block {
  constructor(columns, index) {
    const count = columns.length / 12, at = (column) => columns[column * count + index];
    [this.x, this.y, this.side, this.page, this.verbatim, this.gain] = [0, 1, 2, 3, 4, 5].map(at);
    this.matrix = [6, 7, 8, 9, 10, 11].map(at);
    this.centre = this.onPage(0.5, 0.5);
  }

  get flat() { return !this.gain && this.verbatim < 0; }

  get hasPatch() { return Boolean(this.gain); }

  get determinant() { return this.matrix[0] * this.matrix[4] - this.matrix[1] * this.matrix[3]; }

  get corners() { return [[0, 0], [1, 0], [1, 1], [0, 1]].map(([across, down]) => this.onPage(across, down)); }

  onPage(across, down) {
    const m = this.matrix, x = this.x + across * this.side, y = this.y + down * this.side;
    return [m[0] * x + m[1] * y + m[2], m[3] * x + m[4] * y + m[5]];
  }

  holds(x, y) { return x >= this.x && y >= this.y && x < this.x + this.side && y < this.y + this.side; }

  // Whether its patch, with the half texel that a bilinear read reaches, covers this place on a page.
  reads(page, [u, v]) {
    if (!this.hasPatch || page !== this.page) return false;
    const m = this.matrix, du = u - this.centre[0], dv = v - this.centre[1];
    const within = (x, y) =>
      Math.abs(x * du + y * dv) <= (this.side / 2) * Math.abs(this.determinant) + Math.hypot(x, y) / 2;
    const reach = (this.side / 2) * Math.max(Math.abs(m[0]) + Math.abs(m[1]), Math.abs(m[3]) + Math.abs(m[4])) + 1;
    return Math.abs(du) <= reach && Math.abs(dv) <= reach && within(m[4], -m[1]) && within(-m[3], m[0]);
  }
}

async function blocksOf(image) {
  const columns = await inflate(image.blocks, Float32Array);
  return Array.from({ length: columns.length / 12 }, (_, index) => new Block(columns, index));
}
