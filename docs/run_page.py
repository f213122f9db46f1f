"""Run the code of a walk-through, as a reader would: `python docs/run_page.py docs/engineer.md`.

It draws its figures into the working folder.
"""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

BLOCK = re.compile(r'^ *```(\w+)(?: title="(.*?)")?\n(.*?)^ *```', re.MULTILINE | re.DOTALL)
"""A block of code: its language, the name of its file if it is one, and its body."""


def main(page: Path) -> None:
    names = {"__name__": "docs"}
    for language, title, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(textwrap.dedent(body), names)
        elif language == "sh":
            subprocess.run(body, shell=True, check=True)
        elif title:
            Path(title).write_text(body, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
