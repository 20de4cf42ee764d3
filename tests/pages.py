"""Run the examples of the manual's pages. As a script, also redraw their pictures.

    ./run python tests/pages.py [PAGE ...]

A block under a comment with a file's name is written to that file. A page's Python blocks form one
script, which runs next. Then each line of its shell blocks that calls `felod` runs. A picture that
they draw as a/b.png is shown as docs/images/a_b.png.
"""

import re
import shlex
import sys
import tempfile
from pathlib import Path

from PIL import Image
from support import ROOT, launch

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def files(page):
    return dict(re.findall(r"<!-- (\S+) -->\n```\w+\n(.*?)```", page.read_text(), re.DOTALL))


def commands(page):
    lines = re.findall(r"(?m)^(?:\./run )?felod (.*)", "".join(blocks(page, "sh")))
    return [shlex.split(line, comments=True) for line in lines]


def shown(page):
    return set(re.findall(r"!\[[^]]*\]\([^)]*images/([^)]*)\)", page.read_text()))


def run(page, folder, ranks=1):
    """Run a page's examples in a folder. Return their results, and their pictures by name."""
    for name, text in files(page).items():
        (folder / name).write_text(text)
    calls = [["-m", "felod_dolfinx", *arguments] for arguments in commands(page)]
    if script := "\n".join(blocks(page, "python")):
        (folder / "script.py").write_text(script)
        calls.insert(0, ["script.py"])
    results = [launch(*call, ranks=ranks, cwd=folder) for call in calls]
    return results, {"_".join(p.relative_to(folder).parts): p for p in folder.rglob("*.png")}


def redraw(page):
    with tempfile.TemporaryDirectory() as folder:
        results, pictures = run(page, Path(folder))
        print(f"== {page}", *(result.stdout + result.stderr for result in results), sep="\n")
        for name in shown(page) & set(pictures):
            Image.open(pictures[name]).convert("RGB").save(DOCS / "images" / name, optimize=True)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or PAGES):
        redraw(page)
