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

// Shows the lines that `describe(event)` gives beside the pointer, or under a finger.
function addTip(element, describe) {
  const tip = document.getElementById("tip");
  const room = document.documentElement;
  const show = (event) => {
    const lines = describe(event);
    tip.hidden = !lines;
    if (!lines) return;
    tip.textContent = lines.join("\n");
    const left = Math.min(event.clientX + 12, room.clientWidth - tip.offsetWidth - 4);
    const above = event.clientY + 16 + tip.offsetHeight > room.clientHeight;
    tip.style.left = `${Math.max(0, left)}px`;
    tip.style.top = `${event.clientY + (above ? -8 - tip.offsetHeight : 16)}px`;
  };
  element.addEventListener("pointermove", show);
  element.addEventListener("pointerdown", show);
  element.addEventListener("pointerleave", (event) => (tip.hidden ||= event.pointerType !== "touch"));
}

for (const type of ["scroll", "pointerdown"]) {
  addEventListener(type, () => (document.getElementById("tip").hidden = true), { capture: true });
}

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
