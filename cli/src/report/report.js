const ROW = 20; // The frame height in flame.rs.
const LETTER_WIDTH = 7.3;

const percent = (part, whole) => `${((100 * part) / whole).toFixed(1)}%`;

// Reads the frames that inferno drew. Each covers `size` bytes from `start`.
function readFrames(svg) {
  const frames = [...svg.children].map((group) => {
    const [title, box, label] = group.children;
    const name = title.textContent
      .replace(/ \([^(]*\)$/, "")
      .replaceAll("\u00a0", " ")
      .replaceAll("\u037e", ";");
    title.remove();
    const [start, size, y] = ["fg:x", "fg:w", "y"].map((key) => Number(box.getAttribute(key)));
    return { group, box, label, name, start, size, y };
  });
  const top = frames.reduce((least, frame) => Math.min(least, frame.y), Infinity);
  for (const frame of frames) {
    frame.depth = (frame.y - top) / ROW;
    frame.box.setAttribute("y", frame.depth * ROW);
    frame.label.setAttribute("y", frame.depth * ROW + 14);
  }
  return frames;
}

// Spreads `focus` over the whole width, with its callers above it.
function zoom(svg, frames, focus) {
  const width = svg.clientWidth;
  let deepest = 0;
  for (const { group, box, label, name, start, size, depth } of frames) {
    const from = Math.max(start - focus.start, 0) / focus.size;
    const to = Math.min(start + size - focus.start, focus.size) / focus.size;
    group.style.display = to > from ? "" : "none";
    if (to <= from) continue;
    deepest = Math.max(deepest, depth);
    group.classList.toggle("caller", depth < focus.depth);
    box.setAttribute("x", `${100 * from}%`);
    box.setAttribute("width", `${100 * (to - from)}%`);
    const room = Math.floor(((to - from) * width - 8) / LETTER_WIDTH);
    label.setAttribute("x", from * width + 4);
    label.textContent = name.length <= room ? name : room < 3 ? "" : `${name.slice(0, room - 1)}…`;
  }
  svg.style.height = `${(deepest + 1) * ROW}px`;
}

// Marks the frames that match, and gives their bytes. One within another counts once.
function mark(frames, matches) {
  const isMatch = (frame) => frame.depth > 0 && matches(frame.name);
  const found = frames.filter((frame) => frame.group.classList.toggle("match", isMatch(frame)));
  let [bytes, end] = [0, 0];
  for (const { start, size } of found.sort((a, b) => a.start - b.start || b.size - a.size)) {
    if (start >= end) [bytes, end] = [bytes + size, start + size];
  }
  return bytes;
}

// Text matches as it is typed, or as a regular expression, in any case.
function matcher(text) {
  if (!text) return () => false;
  let pattern;
  try {
    pattern = new RegExp(text, "i");
  } catch {
    // It is only text, then.
  }
  return (name) => name.toLowerCase().includes(text.toLowerCase()) || Boolean(pattern?.test(name));
}

// Builds the graph. Until it is first seen it lies in a template, where it costs little.
function openFlame(holder) {
  holder.replaceChildren(holder.firstElementChild.content);
  const svg = holder.firstElementChild;
  const frames = readFrames(svg);
  const byGroup = new Map(frames.map((frame) => [frame.group, frame]));
  const root = frames.find((frame) => frame.depth === 0);
  const frameAt = (event) => byGroup.get(event.target.parentNode);
  let focus = root;
  const draw = () => zoom(svg, frames, focus);
  addTip(svg, (event) => {
    const frame = frameAt(event);
    return frame && [frame.name, `${formatBytes(frame.size)}, ${percent(frame.size, root.size)}`];
  });
  svg.addEventListener("click", (event) => {
    const frame = frameAt(event) ?? focus;
    focus = frame === focus ? root : frame;
    draw();
  });
  return { frames, root, draw };
}

function setUpView(view, input) {
  const holder = view.querySelector(".flame");
  let flame;
  const search = () => {
    const text = input.value.trim();
    const matches = matcher(text);
    for (const row of view.querySelectorAll(".sites tbody tr")) {
      row.classList.toggle("match", matches(row.lastElementChild.textContent));
    }
    if (!flame) return;
    const bytes = mark(flame.frames, matches);
    const found = `Matched ${formatBytes(bytes)}, ${percent(bytes, flame.root.size)}`;
    view.querySelector("output").textContent = !text ? "" : bytes ? found : "No frame matches";
  };
  const show = () => {
    if (holder) (flame ??= openFlame(holder)).draw();
    search();
  };
  input.addEventListener("input", search);
  if (holder) whenWide(holder, show);
  return show;
}

for (const explorer of document.querySelectorAll(".explorer")) {
  const tabs = [...explorer.querySelectorAll("[role=tab]")];
  const views = [...explorer.querySelectorAll(".view")];
  tabs.forEach((tab, chosen) => {
    const show = setUpView(views[chosen], explorer.querySelector("input"));
    tab.addEventListener("click", () => {
      tabs.forEach((other) => other.setAttribute("aria-selected", other === tab));
      views.forEach((view, index) => (view.hidden = index !== chosen));
      show();
    });
  });
}

for (const timeline of document.querySelectorAll(".timeline")) {
  const [plot, cursor] = [".plot", ".cursor"].map((part) => timeline.querySelector(part));
  const names = [...timeline.querySelectorAll(".legend span")].map((name) => name.textContent);
  const rows = readData(timeline);
  addTip(plot, (event) => {
    const box = plot.getBoundingClientRect();
    const distance = ([x]) => Math.abs(x - (100 * (event.clientX - box.left)) / box.width);
    const [x, time, ...values] = rows.reduce((a, b) => (distance(b) < distance(a) ? b : a));
    cursor.hidden = false;
    cursor.style.left = `${x}%`;
    return [`After ${time}`, ...values.map((bytes, i) => `${names[i]}: ${formatBytes(bytes)}`)];
  });
  plot.addEventListener("pointerleave", () => (cursor.hidden = true));
}

for (const link of document.querySelectorAll(".overview a")) {
  link.addEventListener("click", () => (document.querySelector(link.hash).open = true));
}
