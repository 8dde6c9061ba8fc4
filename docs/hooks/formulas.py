"""Turn the site's TeX into MathML, which browsers show with no script and no network."""

import html
import re
from importlib import resources

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# TeX sets these with no space around them, and MathML would add some.
BAR_OR_SLASH = re.compile(r"<mo([^>]*)>(&#x0007C;|&#x0002F;)</mo>")


def on_files(files, config):
    """Not every system has a font with mathematical tables. STIX Two Math is under the OFL."""
    font = resources.files("ziamath") / "fonts" / "STIXTwoMath-Regular.ttf"
    files.append(File.generated(config, "assets/math.ttf", content=font.read_bytes()))
    return files


def on_page_content(content, page, **_):
    def render(match):
        tag, tex = match[1], html.unescape(match[2])
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:
            raise PluginError(f"{page.file.src_uri} has a command that is not known in {tex!r}.")
        mathml = BAR_OR_SLASH.sub(r'<mo lspace="0" rspace="0"\1>\2</mo>', mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(render, content)
