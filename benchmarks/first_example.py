"""The README's example, from the call to its answer, in five fresh processes"""

import re
import subprocess
import sys
from pathlib import Path

from benchmarks import measure


def main() -> None:
    readme = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
    setup, call = re.search(r"```python\n(.*?)(front = .*?\n)", readme, re.DOTALL).groups()
    program = (
        f"{setup}import time\nbegan = time.perf_counter()\n{call}print(time.perf_counter() - began)"
    )
    seconds = sorted(
        float(subprocess.check_output([sys.executable, "-c", program])) for _ in range(5)
    )
    measure.header("Fastest", "Median", "Slowest")
    measure.row(*map(measure.duration, seconds[::2]))
