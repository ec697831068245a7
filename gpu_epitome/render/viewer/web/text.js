// Words and numbers for the page. Whatever comes from a file goes in as textContent.

function count(number, thing) {
  const digits = number.toLocaleString("en");
  if (!thing) return digits;
  return number === 1 ? `${digits} ${thing}` : `${digits} ${thing}s`;
}

const percent = (share) => `${Math.round(100 * share)}%`;
const listed = (things) => new Intl.ListFormat("en-GB").format(things.filter(Boolean));
const make = (tag, textContent, more) => Object.assign(document.createElement(tag), { textContent, ...more });

// Text that stays the same is left alone, or a screen reader would say it again.
function setText(id, text) {
  if (element(id).textContent !== `${text}`) element(id).textContent = text;
}

function bytes(number) {
  const unit = Math.min(Math.floor(Math.log10(Math.max(number, 1)) / 3), 3);
  return unit ? `${(number / 1000 ** unit).toFixed(1)} ${"kMG"[unit - 1]}B` : `${number} B`;
}
