"""The chart of docs/performance.md: each allocator's mean time and peak RSS, relative to glibc."""

from html import escape

from common import RIVALS
from estimates import Figures, means

WIDTH = 800
MARGIN = 20
LABEL_WIDTH = 116
BAR_LENGTH = 200
BAR_HEIGHT = 18
ROW_HEIGHT = 28
FIRST_ROW = 68

STYLE = """<style>
text { font: 14px system-ui, sans-serif; fill: #1f2328 }
.page { fill: #ffffff } .bar { fill: #b4bcc6 } .bar.ours { fill: #0969da }
.title, text.ours { font-weight: 600 } .note { font-size: 12px; fill: #59636e }
@media (prefers-color-scheme: dark) {
  text { fill: #f0f6fc } .note { fill: #9198a1 }
  .page { fill: #0d1117 } .bar { fill: #59636e } .bar.ours { fill: #4493f8 }
}
</style>"""


def text(x: float, y: float, kind: str, content: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" class="{kind}">{escape(content)}</text>'


def panel(left: int, title: str, figures: Figures) -> list[str]:
    mean = means(figures)
    note = f"geometric mean of {len(figures)} workloads, glibc = 1; lower is better"
    parts = [text(left, 30, "title", title), text(left, 50, "note", note)]
    for row, name in enumerate(sorted(mean, key=lambda name: mean[name])):
        kind = "rival" if name in RIVALS else "ours"
        x, y = left + LABEL_WIDTH, FIRST_ROW + row * ROW_HEIGHT
        length = BAR_LENGTH * mean[name] / max(mean.values())
        size = f'width="{length:.1f}" height="{BAR_HEIGHT}"'
        parts += [
            text(left, y + 14, kind, name),
            f'<rect x="{x}" y="{y}" {size} rx="2" class="bar {kind}"/>',
            text(x + length + 6, y + 14, kind, f"{mean[name] / mean['glibc']:.2f}"),
        ]
    return parts


def render(times: Figures, peaks: Figures, method: str) -> str:
    height = FIRST_ROW + len(means(times)) * ROW_HEIGHT + 36
    size = f'width="{WIDTH}" height="{height}"'
    box = f'viewBox="0 0 {WIDTH} {height}"'
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} {box} role="img">',
        "<title>Time and peak memory of each allocator, relative to glibc</title>",
        STYLE,
        f'<rect {size} rx="6" class="page"/>',
        *panel(MARGIN, "Time", times),
        *panel(WIDTH // 2 + MARGIN, "Peak memory (RSS)", peaks),
        text(MARGIN, height - 16, "note", method),
        "</svg>\n",
    ]
    return "\n".join(parts)
