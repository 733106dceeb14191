"""MkDocs hooks: the README is a page of the manual too."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files


def on_files(files: Files, config: Any) -> Files:
    text = Path(config.config_file_path).with_name("README.md").read_text(encoding="utf-8")
    # Files outside docs/ are not part of the site, so links to them become plain text.
    text = re.sub(r"\[([^]]+)\]\((?!docs/|#)[^)]+\)", r"\1", text).replace("](docs/", "](")
    files.append(File.generated(config, "overview.md", content=text))
    return files
