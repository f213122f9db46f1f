"""Run the code of a page, as a reader would: `python docs/run_page.py docs/engineer.md`.

The walk-throughs draw their figures into the working folder.
"""

import re
import subprocess
import sys
from pathlib import Path

text, names = Path(sys.argv[1]).read_text(encoding="utf-8"), {}
for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
    if language == "python":
        exec(code, names)
    else:
        subprocess.run(code, shell=True, check=True)
