"""What every page shares: one offline file, with its style, its footer and a policy that lets it load nothing."""

import base64
import hashlib
import json
from collections.abc import Mapping
from importlib.resources import files
from string import Template
from typing import Any

from gpufair.report.page.markup import Markup, join
from gpufair.report.words.figures import FEWEST_SHOWN

MAP_SCRIPTS = ("view.js", "labels.js", "drawing.js", "controls.js")
_LAYERS_START = '<script type="application/json" id="layers">'


def framed(
    title: str,
    body: Markup,
    verdict: str = "",
    layers: dict[str, Any] | None = None,
    fewest: str = f"{FEWEST_SHOWN} people",
) -> bytes:
    """A whole page. The verdict "unfair" colours it, and only a page with a map's layers has a script."""
    scripts, source = "", "'none'"
    if layers is not None:
        script = "\n".join(map(_asset, MAP_SCRIPTS))
        source = f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
        data = json.dumps(layers, separators=(",", ":")).replace("<", "\\u003c")  # so no text can end the element
        scripts = f'{_LAYERS_START}{data}</script>\n<script type="module">{script}</script>'
    parts = {
        "title": title,
        "style": Markup(_asset("page.css")),
        "verdict": verdict,
        "body": body,
        "fewest": fewest,
        "script_source": Markup(source),
        "scripts": Markup(scripts),
    }
    return filled("frame.html", parts).encode(errors="replace")


def filled(template: str, parts: Mapping[str, str]) -> Markup:
    """A file of assets/ with its $names filled in."""
    return Markup(Template(_asset(template)).substitute({name: join(part) for name, part in parts.items()}))


def layers_of(page: bytes) -> dict[str, Any] | None:
    """The layers that a page was made with."""
    return json.loads(page.partition(_LAYERS_START.encode())[2].partition(b"</script>")[0] or "null")


def _asset(name: str) -> str:
    return files("gpufair.report.page").joinpath("assets", name).read_text(encoding="utf-8")
