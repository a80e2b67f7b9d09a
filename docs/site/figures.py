"""Draw the pictures of the README, the tutorial and the gallery, by running their examples.

Usage: python docs/site/figures.py
"""

import re
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parents[1]
WIDTH, COLOURS = 1000, 256  # these keep a picture below 100 kB

for page in (DOCS.parent / "README.md", DOCS / "tutorial.md", DOCS / "gallery.md"):
    text, names = page.read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(code, names)
        for path in Path().glob("*.png"):
            picture = Image.open(path).convert("RGB")
            picture.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
            picture = picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
            picture.save(DOCS / "figures" / path.name, optimize=True)
