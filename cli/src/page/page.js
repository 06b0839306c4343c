"use strict";

const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const formatCount = (count) => count.toLocaleString("en");
const readData = (element) => JSON.parse(element.querySelector("script").textContent);

// The same as `Bytes` in units.rs.
function formatBytes(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  let power = 0;
  for (; bytes >= 1023.95; power++) bytes /= 1024;
  return `${bytes.toFixed(power ? 1 : 0)} ${units[power]}`;
}

// Shows lines beside a point of the window, or hides them.
function showTip(lines, x, y) {
  const [tip, room] = [document.getElementById("tip"), document.documentElement];
  tip.hidden = !lines;
  if (!lines) return;
  tip.textContent = lines.join("\n");
  const left = Math.min(x + 12, room.clientWidth - tip.offsetWidth - 4);
  const above = y + 16 + tip.offsetHeight > room.clientHeight;
  tip.style.left = `${Math.max(0, left)}px`;
  tip.style.top = `${y + (above ? -8 - tip.offsetHeight : 16)}px`;
}

// Shows the lines that `describe(event)` gives beside the pointer, or under a finger.
function addTip(element, describe) {
  const show = (event) => showTip(describe(event), event.clientX, event.clientY);
  element.addEventListener("pointermove", show);
  element.addEventListener("pointerdown", show);
  element.addEventListener("pointerleave", (event) => event.pointerType === "touch" || showTip());
}

// Shows the tip of the picture that the keyboard is in.
let showKeyboardTip;

// Lets the keyboard into a picture. `actions` has a function for each key, and `show` then shows
// where that has led.
function addKeys(element, actions, show) {
  element.addEventListener("keydown", (event) => {
    if (!actions[event.key] || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    actions[event.key]();
    (showKeyboardTip = show)();
  });
  element.addEventListener("focus", () => {
    if (element.matches(":focus-visible")) (showKeyboardTip = show)();
  });
  element.addEventListener("blur", () => showTip((showKeyboardTip = undefined)));
}

addEventListener("scroll", () => (showKeyboardTip ?? showTip)(), { capture: true });
addEventListener("pointerdown", () => showTip((showKeyboardTip = undefined)), { capture: true });

const clamp = (value, least, most) => Math.max(least, Math.min(value, most));

// Calls `draw` now, and whenever the element's width changes, as it does when it is unfolded.
function whenWide(element, draw) {
  let drawnWidth = 0;
  const update = () => {
    const width = element.checkVisibility?.() === false ? 0 : element.clientWidth;
    if (width && width !== drawnWidth) draw((drawnWidth = width));
  };
  new ResizeObserver(update).observe(element);
  element.closest("details")?.addEventListener("toggle", update);
  update();
}
