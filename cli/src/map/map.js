// The heap is drawn like text: addresses rise along each row, and unowned gaps are left out.
// Each pixel column of a row is a stacked bar of the states of its bytes.
const ROWS = 32;
const ROW_HEIGHT = 12;
const ROW_PITCH = 14; // map.css makes the canvas ROWS times as high.
const [BLOCK, MAPPING, SLAB_LIVE] = [0, 1, 2];
const STATES = 7;

// Decodes the rows that runs.rs wrote. `offset` is a run's place in the drawing.
function readRuns(section) {
  let [end, drawn] = [0, 0];
  return readData(section).map(([gap, count, ...rest]) => {
    const mix = rest.slice(0, STATES);
    const [objectSize, capacity] = rest.slice(STATES);
    const size = sum(mix);
    const run = { gap, count, mix, size, objectSize, capacity, start: end + gap, offset: drawn };
    end += gap + size;
    drawn += size;
    return run;
  });
}

function readPanel(section) {
  const runs = readRuns(section);
  return {
    runs,
    size: sum(runs.map((run) => run.size)),
    canvas: section.querySelector("canvas"),
    caption: section.querySelector("figcaption"),
    states: [...section.querySelectorAll(".legend li")].map((item) => ({
      label: item.querySelector("span").textContent,
      style: getComputedStyle(item.querySelector("i")),
    })),
  };
}

// For each pixel column, the share of it that each state takes.
function columnShares(runs, columnBytes) {
  const columns = [];
  for (const { offset, size, mix } of runs) {
    const [from, to] = [offset / columnBytes, (offset + size) / columnBytes];
    for (let column = Math.floor(from); column < to; column++) {
      const overlap = Math.min(to, column + 1) - Math.max(from, column);
      const shares = (columns[column] ??= mix.map(() => 0));
      mix.forEach((bytes, state) => (shares[state] += (overlap * bytes) / size));
    }
  }
  return columns;
}

function draw({ runs, canvas, states }, rowBytes) {
  const width = (canvas.width = Math.max(1, Math.round(canvas.clientWidth * devicePixelRatio)));
  canvas.height = Math.round(ROWS * ROW_PITCH * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(1, devicePixelRatio);
  const columnBytes = rowBytes / width;
  const colours = states.map((state) => state.style.backgroundColor);
  const ink = getComputedStyle(canvas).color;
  const fill = (column, colour, share) => {
    const top = Math.floor(column / width) * ROW_PITCH + (1 - share) * ROW_HEIGHT;
    context.fillStyle = colour;
    context.fillRect(column % width, top, 1, share * ROW_HEIGHT);
  };

  columnShares(runs, columnBytes).forEach((shares, column) => {
    // From the top down, each state over the last, so that no seam shows between them.
    for (let state = shares.length - 1; state >= 0; state--) {
      if (shares[state]) fill(column, colours[state], sum(shares.slice(0, state + 1)));
    }
  });
  for (const { gap, offset, size, count } of runs.slice(1)) {
    const column = Math.floor(offset / columnBytes);
    if (gap) fill(column, ink, 1);
    else if (count === 1 && size > 6 * columnBytes) fill(column, "#fff8", 1);
  }
}

function describe({ start, size, count, mix, objectSize, capacity }, states) {
  const range = `0x${start.toString(16)} to 0x${(start + size).toString(16)}`;
  const parts = states.flatMap(({ label }, state) =>
    mix[state] ? `${label}: ${formatBytes(mix[state])}` : [],
  );
  const lines = (name, ...details) => [`${name}, ${formatBytes(size)}`, range, ...details];
  if (count > 1) return lines(`${formatCount(count)} blocks and holes`, ...parts);
  if (mix[BLOCK]) return lines("Used block");
  if (mix[MAPPING]) return lines("Block in its own mapping");
  if (!objectSize) return lines("Free hole", ...parts);
  if (capacity === 1 && !mix[SLAB_LIVE]) return lines("Cached block");
  const live = formatCount(mix[SLAB_LIVE] / objectSize);
  return lines("Slab", `${live} of ${formatCount(capacity)} objects of ${objectSize} B in use`);
}

function runAt(event, { runs, canvas }, rowBytes) {
  const box = canvas.getBoundingClientRect();
  const row = Math.floor((event.clientY - box.top) / ROW_PITCH);
  const offset = (row + (event.clientX - box.left) / box.width) * rowBytes;
  return runs.find((run) => offset < run.offset + run.size);
}

// Left and right lead to the next run, up and down to the next row.
function addMapKeys({ runs, size, canvas, states }, rowBytes) {
  let offset = 0;
  const index = () => runs.findIndex((run) => offset < run.offset + run.size);
  const toRun = (step) => () => (offset = runs[clamp(index() + step, 0, runs.length - 1)].offset);
  const by = (bytes) => () => (offset = clamp(offset + bytes, 0, size - 1));
  const marker = canvas.parentNode.querySelector(".marker");
  const actions = {
    ArrowLeft: toRun(-1),
    ArrowRight: toRun(1),
    ArrowUp: by(-rowBytes),
    ArrowDown: by(rowBytes),
    Home: by(-size),
    End: by(size),
  };
  addKeys(canvas, actions, () => {
    marker.style.left = `${(100 * (offset % rowBytes)) / rowBytes}%`;
    marker.style.top = `${Math.floor(offset / rowBytes) * ROW_PITCH}px`;
    const { x, y } = marker.getBoundingClientRect();
    showTip(describe(runs[index()], states), x, y);
  });
}

for (const group of document.querySelectorAll(".maps")) {
  const panels = [...group.querySelectorAll(".map")].map(readPanel);
  const rowBytes = Math.ceil(Math.max(1, ...panels.map((panel) => panel.size)) / ROWS);
  for (const panel of panels) {
    panel.caption.textContent =
      `Addresses rise along rows of ${formatBytes(rowBytes)}. ` +
      "Height shows fullness; a tick skips addresses.";
    addTip(panel.canvas, (event) => {
      const run = runAt(event, panel, rowBytes);
      return run && describe(run, panel.states);
    });
    if (panel.size) addMapKeys(panel, rowBytes);
    const redraw = () => draw(panel, rowBytes);
    whenWide(panel.canvas, redraw);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
  }
}
