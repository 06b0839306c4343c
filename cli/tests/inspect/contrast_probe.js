// Tells the page's theme, and any text with less contrast than WCAG's 4.5.
{
  const luminance = (colour) => {
    const scale = colour.startsWith("rgb") ? 255 : 1;
    const parts = colour.match(/[\d.]+/g).map((part) => part / scale);
    const [r, g, b] = parts.map((it) => (it <= 0.04045 ? it / 12.92 : ((it + 0.055) / 1.055) ** 2.4));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  const behind = (element) => {
    if (element.tagName === "text") return getComputedStyle(element.previousElementSibling).fill;
    const colour = getComputedStyle(element).backgroundColor;
    return colour === "rgba(0, 0, 0, 0)" ? behind(element.parentElement) : colour;
  };

  tell(`theme: ${luminance(behind(document.body)) < 0.5 ? "dark" : "light"}`);
  for (const element of document.body.querySelectorAll("*")) {
    const hasText = [...element.childNodes].some((node) => node.nodeValue?.trim());
    if (!hasText || !element.checkVisibility()) continue;
    const { color, fill } = getComputedStyle(element);
    const ratio = luminance(element.tagName === "text" ? fill : color) / luminance(behind(element));
    if (Math.max(ratio, 1 / ratio) < 4.5) tell(`too faint: ${element.textContent}`);
  }
}
