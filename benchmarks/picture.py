"""`python -m benchmarks.picture` draws docs/speed.svg from the tables of docs/speed.md."""

import math
from html import escape
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "speed.md"
PICTURE = PAGE.with_suffix(".svg")
# Each bar's label, and the workload and peer of its row on the page.
BARS = {
    "Track range and bearing": ("`scan`, range and bearing, extended", "filterpy"),
    "Filter 2,000 series": ("`scan_many`, 2,000 × 200, gaps", "simdkalman"),
    "Filter a long series": ("`scan`, tracker, gaps", "statsmodels"),
    "One packet at a time, compiled": ("`compiled`, a packet at a time", "filterpy"),
    "Smooth a long series": ("`smooth`, tracker, gaps", "statsmodels"),
    "Fit a local level": ("`fit`, local level", "statsmodels"),
    "One packet at a time, no extras": ("`reduce`, tracker, gaps, without `fast`", "filterpy"),
    "Filter 200 states": ("`scan`, dense n = 200, b = 20, gaps", "statsmodels"),
    "A short script, start to end": ("import, then `smooth` 1,000 points", "filterpy"),
    "A new filter for each packet": ("a new filter each packet, for 3 of 12 sensors", "filterpy"),
}
WIDTH, EVEN, DECADE, ROW = 800, 520, 100, 24  # pixels: EVEN is where a ratio of 1 stands


def ratios():
    """Each (workload, peer) of the page with its ratio, as written there."""
    rows = [line[2:-2].split(" | ") for line in PAGE.read_text("utf-8").splitlines()]
    return {(row[0], row[-2]): row[-1] for row in rows if len(row) > 2 and row[-1].endswith("×")}


def _text(x, y, words, anchor="start"):
    return f'<text x="{x:.0f}" y="{y}" text-anchor="{anchor}">{escape(words, quote=False)}</text>'


def _bar(y, label, peer, ratio):
    length = DECADE * math.log10(float(ratio[:-1].replace(",", "")))
    colour, anchor = ("#2b6cb0", "start") if length > 0 else ("#c05621", "end")
    yield _text(10, y, label)
    yield _text(240, y, peer)
    yield f'<path d="M{EVEN} {y - 4}h{length:.0f}" stroke="{colour}" stroke-width="17"/>'
    yield _text(EVEN + length + math.copysign(6, length), y, ratio, anchor)


def drawn():
    found, height = ratios(), ROW * (len(BARS) + 2) + 10
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}"',
        ' font-family="sans-serif" font-size="13">',
        f'<rect width="{WIDTH}" height="{height}" fill="white"/>',
        '<g font-weight="bold">',
        _text(10, ROW - 4, "Task"),
        _text(240, ROW - 4, "Beside"),
        _text(EVEN - 8, ROW - 4, "slower", "end"),
        _text(EVEN + 8, ROW - 4, "kalfold is faster"),
        "</g>",
        f'<path d="M{EVEN} 6V{height - ROW}" stroke="black"/>',
        _text(EVEN, height - 8, "the peer's time over kalfold's, on a log scale", "middle"),
    ]
    for place, (label, (workload, peer)) in enumerate(BARS.items(), 2):
        parts += _bar(ROW * place, label, peer, found[workload, peer])
    return "\n".join([*parts, "</svg>\n"])


if __name__ == "__main__":
    PICTURE.write_text(drawn(), "utf-8")
