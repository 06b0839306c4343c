// Tells what a user would see in each quarter.
{
  const [left, right] = document.querySelectorAll("canvas");
  const tooltip = document.querySelector("[role=tooltip]");
  const swatches = [...document.querySelectorAll(".legend i")];

  const colourName = (canvas, y) => {
    const [r, g, b] = canvas.getContext("2d").getImageData(100, y, 1, 1).data;
    const matches = (swatch) => getComputedStyle(swatch).backgroundColor === `rgb(${r}, ${g}, ${b})`;
    return swatches.find(matches)?.className ?? "blank";
  };

  const look = (canvas, quarter) => {
    const top = (quarter * canvas.height) / 4;
    const { x, y } = canvas.getBoundingClientRect();
    canvas.dispatchEvent(new PointerEvent("pointermove", { clientX: x + 100, clientY: y + top + 5 }));
    const text = tooltip.hidden ? "no tip" : tooltip.textContent.replaceAll("\n", "|");
    return `${colourName(canvas, top + 2)}/${colourName(canvas, top + 10)}: ${text}`;
  };

  const [a, b] = [left, right].map((canvas) => canvas.getBoundingClientRect());
  [
    `side by side: ${a.top === b.top && a.right < b.left}; images: ${document.images.length}; ` +
      `requests: ${performance.getEntriesByType("resource").length}; title: ${document.title}`,
    ...[0, 1, 2, 3].map((quarter) => look(left, quarter)),
    ...[1, 2].map((quarter) => look(right, quarter)),
  ].forEach((line) => tell(line));
}
