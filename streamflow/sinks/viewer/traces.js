// A frame's samples, and the numbers that are read from them. `page.py` packs what `unpack` takes.

function decoded(text, Kind) {
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return new Kind(bytes.buffer);
}

// Each point is a sample or, where `width` is not 0, the least and greatest value in a slice of that many seconds.
function unpack(packed) {
  const traces = new Map();
  for (const [name, base, low, high] of packed.traces) {
    const lows = decoded(low, Float32Array);
    traces.set(name, { base, low: lows, high: high === null ? lows : decoded(high, Float32Array) });
  }
  const time = decoded(packed.time, Float64Array);
  return { time, traces, width: packed.width, gap: packed.gap ?? Infinity, means: new Map(packed.means) };
}

// The first index whose time is not before t.
function search(time, t) {
  let low = 0, high = time.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (time[middle] < t) low = middle + 1; else high = middle;
  }
  return low;
}

// The point that stands for time t, or -1 in a gap and beyond the ends.
function pointAt(frame, t) {
  const { time, width, gap } = frame, after = search(time, t), last = time.length - 1;
  if (last < 0 || t < time[0] || t > time[last] + width) return -1;
  if (time[after] === t) return after;
  if (after > last) return last;
  const nearest = width || t - time[after - 1] < time[after] - t ? after - 1 : after;
  return Math.abs(time[nearest] - t) > gap ? -1 : nearest;
}

// The least and greatest value between two times; also the mean and rms over time, where every sample is at hand.
function statistics(frame, name, from, to) {
  const { base, low, high } = frame.traces.get(name), { time } = frame;
  const first = search(time, from - frame.width), end = search(time, to + Math.abs(to) * 1e-15 + Number.MIN_VALUE);
  let least = Infinity, most = -Infinity, seconds = 0, sum = 0, squares = 0;
  for (let i = first; i < end; i++) {
    if (low[i] < least) least = low[i];
    if (high[i] > most) most = high[i];
    const step = time[i] - time[i - 1], a = base + low[i - 1], b = base + low[i];
    if (i > first && step <= frame.gap && !Number.isNaN(a + b)) {
      seconds += step;
      sum += (step * (a + b)) / 2;
      squares += (step * (a * a + b * b)) / 2;
    }
  }
  const [mean, rms] = frame.means.get(name) ?? (frame.width ? [] : [sum / seconds, Math.sqrt(squares / seconds)]);
  return { least: base + least, most: base + most, mean, rms };
}

// Runs of [x, low, high], with at most one entry a pixel. A gap or a NaN ends a run.
function runsOf(frame, lowName, highName, from, to, toPixel) {
  const { time } = frame, under = frame.traces.get(lowName), over = frame.traces.get(highName);
  const first = Math.max(0, search(time, from) - 1), end = Math.min(time.length, search(time, to) + 1), runs = [];
  let run = null;
  for (let i = first; i < end; i++) {
    const low = under.base + under.low[i], high = over.base + over.high[i], x = toPixel(time[i]);
    if (Number.isNaN(low + high)) { run = null; continue; }
    if (!run || time[i] - time[i - 1] > frame.gap) runs.push((run = []));
    const last = run[run.length - 1];
    if (last && Math.floor(last[0]) === Math.floor(x)) {
      last[1] = Math.min(last[1], low);
      last[2] = Math.max(last[2], high);
    } else run.push([x, low, high]);
  }
  return runs;
}

function number(x, digits = 5) {
  if (x === null || x === undefined || !Number.isFinite(x)) return "–";
  const rounded = Number(x.toPrecision(digits));
  return rounded !== 0 && (Math.abs(rounded) < 1e-3 || Math.abs(rounded) >= 1e7) ? rounded.toExponential() : `${rounded}`;
}

// The prefix in which a number of that size reads best, and its factor.
function prefix(size) {
  const power = Math.max(-4, Math.min(3, Math.floor(Math.log10(Math.abs(size) || 1) / 3 + 1e-9)));
  return [["p", "n", "µ", "m", "", "k", "M", "G"][power + 4], 10 ** (3 * power)];
}

function quantity(x, unit, digits = 5) {
  const [letter, factor] = unit === "s" && Math.abs(x) >= 1 ? ["", 1] : prefix(x);
  return Number.isFinite(x) ? `${number(x / factor, digits)} ${letter}${unit}` : "–";
}

// Enough digits to tell apart values of this size that differ by `detail`.
function digitsFor(size, detail, least = 5) {
  const needed = Math.ceil(Math.log10(Math.abs(size) / detail)) + 1;
  return Number.isFinite(needed) ? Math.max(least, Math.min(15, needed)) : least;
}

function ticks(from, to, about) {
  const rough = (to - from) / about, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999), found = [];
  for (let k = Math.ceil(from / step); k * step <= to && found.length < 50; k++) found.push(k * step);
  return [found, step];
}
