"""Pages laid out by headless Chromium, which is given no network."""

import json
import re
import shutil
import subprocess
from html import escape, unescape

import pytest

# A report allows no script, so the measuring is done from a page around it.
_MEASURE = """
const overlap = (a, b) => a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 3 && b.top < a.bottom - 3;
const all = (parent, selector) => [...parent.querySelectorAll(selector)];
const corners = path => [...path.getAttribute("d").matchAll(/([\\d.]+),([\\d.]+)/g)].map(m => ({x: +m[1], y: +m[2]}));

function chart(svg) {
  const frame = svg.getBoundingClientRect();
  const labels = all(svg, "text").map(text => [text.textContent, text.getBoundingClientRect()]);
  const dots = svg.querySelector(".dots"), points = corners(dots);
  const isIn = (selector, {x, y}) =>
    all(svg, selector).some(shape => [x - .2, x + .2].some(x => shape.isPointInFill({x, y})));
  const middles = all(svg, ".incident").map(mark => mark.getBBox()).map(box => box.x + box.width / 2);
  const crosses = xs => middles.some(x => Math.min(...xs) < x && x < Math.max(...xs));
  const pieces = svg.querySelector(".line").getAttribute("d").split("M").slice(1);
  return {
    labels: labels.map(([text]) => text),
    clipped: labels.filter(([, box]) => box.left < frame.left - 1 || box.right > frame.right + 1).map(([text]) => text),
    crowded: labels.filter(([, a], at) => labels.slice(0, at).some(([, b]) => overlap(a, b))).map(([text]) => text),
    visible_dots: points.filter(({x, y}) => dots.isPointInStroke({x: x + 1, y})).length,
    outside_limits: points.filter(p => !isIn(".limits", p)).map(p => isIn(".incident", p) ? "marked" : "unmarked"),
    mark_widths: all(svg, ".incident").map(mark => mark.getBoundingClientRect().width),
    line_crosses_mark: pieces.some(piece => crosses(piece.split(" ").map(parseFloat))),
    band_crosses_mark: all(svg, ".limits").some(band => crosses([...band.points].map(p => p.x))),
  };
}

onload = () => document.body.textContent = JSON.stringify(all(document, "iframe").map(({contentDocument: page}) => ({
  text: page.body.innerText,
  tags: [...new Set(all(page, "*").map(element => element.localName))],
  dead_links: all(page, "a").map(a => a.getAttribute("href")).filter(to => !page.getElementById(to.slice(1))),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  charts: all(page, "svg").map(chart),
})));
"""


def laid_out(pages, folder):
    """For each name's HTML and window width, what the browser made of it."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("Chromium is not installed")
    frames = "".join(
        f'<iframe width="{width}" srcdoc="{escape(html)}"></iframe>' for html, width in pages.values()
    )
    outer = folder / "outer.html"
    outer.write_text(
        f'<!doctype html><meta charset="utf-8"><script>{_MEASURE}</script><body>{frames}', "utf-8"
    )
    flags = [
        "--headless",
        # Its sandbox does not start as root, as in a container.
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={folder / 'profile'}",
    ]
    done = subprocess.run(
        [browser, *flags, "--dump-dom", outer.as_uri()], capture_output=True, timeout=120, check=True
    )
    measured = re.search(r"<body>(\[.*\])</body>", done.stdout.decode(), re.DOTALL)
    assert measured, done.stderr.decode()
    return dict(zip(pages, json.loads(unescape(measured[1])), strict=True))
