"""Builds the manual as a site, with warnings as errors: `python -m docs.site.build [FOLDER]`.

The pages keep their places in the repository, so that their links work both there and in the site.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

from docs.site import reference

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
# The sidebar. A page of docs/ that is not named here goes at the end of the guide.
CONTENTS = {
    "Start": "docs/first-hour.md docs/models.md docs/from-r.md",
    "Notebooks": "notebooks/*.ipynb",
    "Models": "docs/models/frailty-model.md docs/models/hazards.md docs/models/*.md",
    "Guide": "docs/data.md docs/priors.md docs/borrowing.md docs/numpyro.md docs/sampling.md docs/diagnostics.md",
    "Results": "docs/results/workflow.md docs/results/estimands.md docs/results/*.md",
    "Reference": "docs/api.md reference/* docs/command-line.md docs/saving.md",
    "Evidence": "docs/methods.md docs/validation.md docs/performance.md docs/architecture.md",
}
LINK = re.compile(r"\]\((?!\w+:)([\w./-]+)(#[^)]*)?\)")
REMOTE = re.compile(r"""(?:\bsrc=|<link[^>]*\bhref=|url\(|@import )["']?(?:https?:)?//""")


def copy_with_links(path, source):
    """Copy a page and all that it links to. A broken link is left for Sphinx to report."""
    copy = source / path.relative_to(ROOT)
    if copy.exists() or not path.is_file():
        return
    copy.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(path, copy)
    if path.suffix not in (".md", ".ipynb"):
        return

    def follow(link):
        target = (path.parent / link[1]).resolve()
        if not target.is_dir():
            copy_with_links(target, source)
            return link[0]
        list_folder(target, source)
        return f"]({link[1].rstrip('/')}/files.md)"

    copy.write_text(LINK.sub(follow, path.read_text("utf-8")), "utf-8")


def list_folder(folder, source):
    """A site has no view of a folder, so this makes a page that lists one."""
    files = sorted(path for path in folder.iterdir() if path.is_file())
    for path in files:
        copy_with_links(path, source)
    lines = [f"# {folder.relative_to(ROOT).as_posix()}\n", *(f"- [{path.name}]({path.name})" for path in files)]
    (source / folder.relative_to(ROOT) / "files.md").write_text("\n".join(lines), "utf-8")


def lay_out(source):
    for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.ipynb")]:
        copy_with_links(path, source)
    (source / "reference").mkdir()
    for number, title in enumerate(reference.PAGES, 1):
        (source / f"reference/{number}-{title.split()[0].lower()}.rst").write_text(reference.page(title), "utf-8")

    sections = {
        caption: list(dict.fromkeys(path for pattern in patterns.split() for path in sorted(source.glob(pattern))))
        for caption, patterns in CONTENTS.items()
    }
    listed = {path for paths in sections.values() for path in paths}
    sections["Guide"] += sorted(set(source.glob("docs/*.md")) - listed)
    home = (source / "README.md").read_text("utf-8")
    for caption, paths in sections.items():
        names = "\n".join(path.relative_to(source).as_posix() for path in paths)
        home += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{names}\n```\n"
    for path in set(source.rglob("*.md")) - listed - set(sections["Guide"]):  # Reached by links alone.
        path.write_text(f"---\norphan: true\n---\n{path.read_text('utf-8')}", "utf-8")
    (source / "index.md").write_text(home, "utf-8")
    (source / "README.md").write_text(
        "---\norphan: true\nnosearch: true\n---\n" + home.split("```{toctree}")[0], "utf-8"
    )


def main(out="build/site"):
    with tempfile.TemporaryDirectory() as work:
        source, site = Path(work, "source"), Path(work, "site")
        lay_out(source)
        options = ["--quiet", "--fail-on-warning", "--conf-dir", str(HERE), "--doctree-dir", f"{work}/trees"]
        if status := build_main([*options, str(source), str(site)]):
            return status
        for path in [*site.rglob("*.html"), *site.rglob("*.css")]:
            if REMOTE.search(path.read_text("utf-8")):
                return f"{path.relative_to(site)} would fetch something from the network."
        shutil.copytree(site, out, dirs_exist_ok=True)
    print(f"Open {Path(out, 'index.html')}")
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
