"""The manual's snippets, and running them as a reader would."""

import re
import shlex
from pathlib import Path

from tests.support import pesims

TOP = Path(__file__).parents[1]
PAGES = {path.stem: path for path in (TOP / "README.md", *sorted((TOP / "docs").glob("*.md")))}


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text(), re.DOTALL)


def commands(page):
    """The arguments of each line that calls pesims, in a container or not."""
    lines = "".join(snippets(page, "sh")).replace("\\\n", "").splitlines()
    found = (re.search(r"(?:^pesims|pesims:gpu|pesims\.sif) ([a-z]+\b(?!-).*)", line) for line in lines)
    return [shlex.split(each[1], comments=True) for each in found if each]


def follow(page):
    """In the current folder. Gives the commands' runs."""
    runs = [pesims(*each) for each in commands(page)]
    for code in snippets(page, "python"):
        exec(code, {"__name__": "__main__"})
    return runs
