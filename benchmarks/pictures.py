"""Redraw the guides' pictures, by running each guide's own code. `pictures series` does one."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

GUIDES = Path(__file__).parents[1] / "docs" / "guides"


def main(names):
    for page in [GUIDES / f"{name}.md" for name in names] or sorted(GUIDES.glob("*.md")):
        text = page.read_text("utf-8")
        if pictures := re.findall(r"!\[.*\]\((\w+\.png)\)", text):
            exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
            for number, name in zip(plt.get_fignums(), pictures, strict=True):
                plt.figure(number).savefig(GUIDES / name, dpi=100)
                print(name)
            plt.close("all")
