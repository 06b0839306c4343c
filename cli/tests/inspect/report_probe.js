// Uses a report as a reader would, and tells what is to be seen.
{
  const room = document.documentElement;
  const view = () => document.querySelector(".view:not([hidden])");
  const frames = () => [...view().querySelectorAll(".flame g")];
  const frame = (end) => frames().find((it) => it.textContent.endsWith(end));
  const share = (group) => {
    const whole = group.parentNode.getBoundingClientRect().width;
    return Math.round((100 * group.querySelector("rect").getBBox().width) / whole);
  };
  const click = (group) => group.firstElementChild.dispatchEvent(new MouseEvent("click", { bubbles: true }));
  const point = (element, across) => {
    const { x, y, width } = element.getBoundingClientRect();
    const at = { clientX: x + across * width, clientY: y + 5, bubbles: true };
    element.dispatchEvent(new PointerEvent("pointermove", at));
    return document.getElementById("tip").textContent.replaceAll("\n", "|");
  };

  tell(`overflows: ${room.scrollWidth > room.clientWidth}; images: ${document.images.length}`);
  tell(`requests: ${performance.getEntriesByType("resource").length}; title: ${document.title}`);
  tell(`timeline: ${point(document.querySelector(".plot"), 0.5)}`);

  const burst = frame("+0x30");
  tell(`burst: ${share(burst)}%; ${point(burst.firstElementChild, 0.5)}`);
  click(burst);
  tell(`zoomed: ${share(burst)}%; frames: ${frames().filter((it) => !it.style.display).length}`);
  click(burst);
  tell(`zoomed out: ${share(burst)}%`);

  const input = document.querySelector("input");
  for (const text of ["0X10", "0x(10|30)", "((", "<b>"]) {
    input.value = text;
    input.dispatchEvent(new Event("input"));
    tell(`${text}: ${view().querySelector("output").textContent}`);
  }
  for (const tab of document.querySelector(".tabs").children) {
    tab.click();
    tell(`${tab.firstChild.textContent}: ${view().querySelector("output").textContent}`);
  }
}
