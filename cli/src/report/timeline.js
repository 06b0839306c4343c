for (const timeline of document.querySelectorAll(".timeline")) {
  const [plot, cursor] = [".plot", ".cursor"].map((part) => timeline.querySelector(part));
  const names = [...timeline.querySelectorAll(".legend span")].map((name) => name.textContent);
  const rows = readData(timeline);
  let current = rows.length - 1;
  const describe = () => {
    const [x, time, ...values] = rows[current];
    cursor.hidden = false;
    cursor.style.left = `${x}%`;
    return [`After ${time}`, ...values.map((bytes, i) => `${names[i]}: ${formatBytes(bytes)}`)];
  };
  addTip(plot, (event) => {
    const box = plot.getBoundingClientRect();
    const distance = ([x]) => Math.abs(x - (100 * (event.clientX - box.left)) / box.width);
    current = rows.indexOf(rows.reduce((a, b) => (distance(b) < distance(a) ? b : a)));
    return describe();
  });
  const by = (step) => () => (current = clamp(current + step, 0, rows.length - 1));
  const actions = { ArrowLeft: by(-1), ArrowRight: by(1), Home: by(-Infinity), End: by(Infinity) };
  addKeys(plot, actions, () => {
    const lines = describe();
    const { x, y, height } = cursor.getBoundingClientRect();
    showTip(lines, x, y + height / 2);
  });
  for (const type of ["pointerleave", "blur"]) {
    plot.addEventListener(type, () => (cursor.hidden = true));
  }
}
