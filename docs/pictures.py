"""Redraw the tutorial's pictures by running its code: `python docs/pictures.py`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent


def main() -> None:
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    # The tutorial writes other files too, which do not belong in the manual.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(blocks), {})
        for picture in Path(folder).glob("*.png"):
            print("Saved", shutil.copy(picture, DOCS))


if __name__ == "__main__":
    main()
