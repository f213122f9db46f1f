"""Run the Python of a page, as a reader would: `python docs/run_page.py docs/engineer.md`.

The walk-throughs draw their figures into the working folder.
"""

import re
import sys
from pathlib import Path

text = Path(sys.argv[1]).read_text(encoding="utf-8")
exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)))
