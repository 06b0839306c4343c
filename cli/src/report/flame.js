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

// The bytes of `frames` that lie within `focus`. One within another counts once.
function bytesWithin(frames, focus) {
  let [bytes, end] = [0, focus.start];
  for (const { start, size } of frames) {
    const to = Math.min(start + size, focus.start + focus.size);
    if (to > Math.max(start, end)) [bytes, end] = [bytes + to - Math.max(start, end), to];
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

const overlap = (a, b) => a.start < b.start + b.size && b.start < a.start + a.size;

class Flame {
  // Builds the graph. Until it is first seen it lies in a template, where it costs little.
  constructor(view) {
    const holder = view.querySelector(".flame");
    holder.replaceChildren(holder.firstElementChild.content);
    this.svg = holder.firstElementChild;
    this.frames = readFrames(this.svg).sort((a, b) => a.start - b.start);
    this.root = this.focus = this.frames.find((frame) => frame.depth === 0);
    [this.reset, this.place, this.found] = view.querySelector(".zoom").children;
    this.text = "";
    this.moveTo(this.root);
    this.addPointer();
    this.addKeys(holder);
    this.reset.addEventListener("click", () => {
      holder.focus({ preventScroll: true });
      this.zoomTo(this.root);
    });
  }

  addPointer() {
    const byGroup = new Map(this.frames.map((frame) => [frame.group, frame]));
    const frameAt = (event) => byGroup.get(event.target.parentNode);
    addTip(this.svg, (event) => frameAt(event) && this.describe(frameAt(event)));
    this.svg.addEventListener("click", (event) => frameAt(event) && this.toggle(frameAt(event)));
  }

  addKeys(holder) {
    const row = (step) =>
      this.frames.filter((it) => it.depth === this.current.depth + step && overlap(it, this.focus));
    const beside = (step) => row(0)[row(0).indexOf(this.current) + step];
    const widest = (step) =>
      row(step)
        .filter((frame) => overlap(frame, this.current))
        .sort((a, b) => b.size - a.size)[0];
    const move = (find, step) => () => {
      this.moveTo(find(step) ?? this.current);
      this.current.box.scrollIntoView({ block: "nearest" });
    };
    const actions = {
      ArrowLeft: move(beside, -1),
      ArrowRight: move(beside, 1),
      ArrowUp: move(widest, -1),
      ArrowDown: move(widest, 1),
      Enter: () => this.toggle(this.current),
      Escape: () => this.zoomTo(this.root),
    };
    addKeys(holder, actions, () => {
      const { x, y } = this.current.box.getBoundingClientRect();
      showTip(this.describe(this.current), x, y + ROW / 2);
    });
  }

  describe({ name, size }) {
    return [name, `${formatBytes(size)}, ${percent(size, this.root.size)}`];
  }

  moveTo(frame) {
    this.current?.group.classList.remove("current");
    (this.current = frame).group.classList.add("current");
  }

  toggle(frame) {
    this.moveTo(frame);
    this.zoomTo(frame === this.focus ? this.root : frame);
  }

  zoomTo(frame) {
    this.focus = frame;
    this.reset.disabled = frame === this.root;
    this.place.textContent = frame === this.root ? "" : `Zoomed to ${frame.name}`;
    this.draw();
  }

  draw() {
    zoom(this.svg, this.frames, this.focus);
    this.search(this.text);
  }

  search(text) {
    const matches = matcher((this.text = text));
    const found = this.frames.filter(({ group, depth, name }) =>
      group.classList.toggle("match", depth > 0 && matches(name)),
    );
    const [all, here] = [this.root, this.focus].map((frame) => bytesWithin(found, frame));
    const zoomed = this.focus === this.root ? "" : `; ${formatBytes(here)} in this zoom`;
    const matched = `Matched ${formatBytes(all)}, ${percent(all, this.root.size)}${zoomed}`;
    this.found.textContent = !text ? "" : all ? matched : "No frame matches";
  }
}

// One search serves every view of every process.
const inputs = [...document.querySelectorAll(".explorer input")];
const searchers = [];
for (const input of inputs) {
  input.addEventListener("input", () => {
    for (const other of inputs) if (other !== input) other.value = input.value;
    searchers.forEach((search) => search());
  });
}

// Gives a function to call when the view comes to the front.
function setUpView(view) {
  const holder = view.querySelector(".flame");
  let flame;
  const search = () => {
    const text = inputs[0].value.trim();
    const matches = matcher(text);
    for (const row of view.querySelectorAll(".sites tbody tr")) {
      row.classList.toggle("match", matches(row.lastElementChild.textContent));
    }
    flame?.search(text);
  };
  const show = () => {
    if (holder) (flame ??= new Flame(view)).draw();
    search();
  };
  searchers.push(search);
  if (holder) whenWide(holder, show);
  return show;
}

for (const explorer of document.querySelectorAll(".explorer")) {
  const tabs = [...explorer.querySelectorAll("[role=tab]")];
  const views = [...explorer.querySelectorAll(".view")];
  tabs.forEach((tab, chosen) => {
    const show = setUpView(views[chosen]);
    tab.addEventListener("click", () => {
      for (const other of tabs) {
        other.setAttribute("aria-selected", other === tab);
        other.tabIndex = other === tab ? 0 : -1;
      }
      views.forEach((view, index) => (view.hidden = index !== chosen));
      tab.focus();
      show();
    });
    const to = (index) => () => tabs.at(index % tabs.length).click();
    const actions = { ArrowLeft: to(chosen - 1), ArrowRight: to(chosen + 1), Home: to(0), End: to(-1) };
    addKeys(tab, actions, showTip);
  });
}
