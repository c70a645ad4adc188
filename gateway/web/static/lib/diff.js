// A line diff by Myers's algorithm: the fewest lines to remove and add to turn one text into another.

const MAX_EDITS = 2000;

/**
 * Returns `{edits, exact}`. Each edit is `[sign, line]`, with a sign of " ", "-" or "+".
 * Beyond MAX_EDITS the search stops, and every line from the first difference to the last counts as replaced.
 */
export function diff(before, after) {
  let [head, tail] = [0, 0];
  const shortest = Math.min(before.length, after.length);
  while (head < shortest && before[head] === after[head]) head++;
  while (head + tail < shortest && before.at(-1 - tail) === after.at(-1 - tail)) tail++;
  const [a, b] = [before, after].map((lines) => lines.slice(head, lines.length - tail));
  const signed = (sign, lines) => lines.map((line) => [sign, line]);
  const fewest = search(a, b);
  const middle = fewest ?? signed("-", a).concat(signed("+", b));
  const edits = signed(" ", before.slice(0, head)).concat(middle, signed(" ", before.slice(before.length - tail)));
  return { edits, exact: Boolean(fewest) || !a.length || !b.length };
}

/** `reach[d][i]` is how far into `a` one gets with `d` edits, of which `i` are removals. */
function search(a, b) {
  const reach = [];
  const byAdding = (d, i) => i === 0 || (i < d && reach[d - 1][i - 1] < reach[d - 1][i]);
  const landing = (d, i) => (d === 0 ? 0 : byAdding(d, i) ? reach[d - 1][i] : reach[d - 1][i - 1] + 1);

  function retrace(d, i) {
    const edits = [];
    for (; d >= 0; d--) {
      const x = landing(d, i);
      for (let at = reach[d][i]; at > x; at--) edits.push([" ", a[at - 1]]);
      if (d === 0) break;
      if (byAdding(d, i)) edits.push(["+", b[x - (2 * i - d) - 1]]);
      else {
        edits.push(["-", a[x - 1]]);
        i--;
      }
    }
    return edits.reverse();
  }

  for (let d = 0; d <= MAX_EDITS; d++) {
    reach.push(new Int32Array(d + 1));
    for (let i = 0; i <= d; i++) {
      let x = landing(d, i);
      let y = x - (2 * i - d);
      while (x < a.length && y < b.length && a[x] === b[y]) [x, y] = [x + 1, y + 1];
      reach[d][i] = x;
      if (x === a.length && y === b.length) return retrace(d, i);
    }
  }
  return null;
}
