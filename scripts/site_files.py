"""MkDocs hooks that add the pages and pictures outside docs/ to the site.

Links are written for the repository. The site is the same tree, with docs/ merged into its root.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
OUTSIDE = ("README.md", "CONTRIBUTING.md", "LICENSE", "plots/README.md", "plots/**/*.png")
CODE_OR_LINK = re.compile(r"```.*?```|`[^`\n]*`|\]\((?!\w+:)([^)#\s]+)", re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> None:
    for pattern in OUTSIDE:
        for path in sorted(ROOT.glob(pattern)):
            files.append(File.generated(config, _in_site(path), abs_src_path=str(path)))


def on_page_markdown(markdown: str, page: Page, **_context: object) -> str:
    source = Path(page.file.abs_src_path).resolve()

    def relinked(found: re.Match[str]) -> str:
        if found[1] is None:
            return found[0]
        linked = _in_site((source.parent / found[1]).resolve())
        return "](" + Path(os.path.relpath(linked, Path(_in_site(source)).parent)).as_posix()

    return CODE_OR_LINK.sub(relinked, markdown)


def _in_site(path: Path) -> str:
    return path.relative_to(ROOT).as_posix().removeprefix("docs/")
