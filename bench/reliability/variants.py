"""The variants of the package that `variants.toml` describes."""

import tomllib
from pathlib import Path

from bench import jobs

GROUPS = tomllib.loads(Path(__file__).with_name("variants.toml").read_text())


def edited(edits):
    """The new text of each file that `edits` change, by its path in the package."""
    texts = {}
    for module, old, new in edits:
        path = Path(*module.split(".")).with_suffix(".py")
        text = texts.get(path) or (jobs.ROOT / "jaxip" / path).read_text()
        if text.count(old) != 1:
            raise ValueError(f"{module} has {old!r} {text.count(old)} times.")
        texts[path] = text.replace(old, new)
    return texts
