"""The shipped studies."""

import re
from pathlib import Path

from torchuq._core.errors import InputError, suggestion

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the studies inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "_shipped" if (_PACKAGE / "_shipped").is_dir() else _PACKAGE.parent


def descriptions() -> dict[str, str]:
    """Each study's name, with the comment on its first line."""
    files = sorted((_ROOT / "configs").glob("*.yaml"))
    return {file.stem: file.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ") for file in files}


def copy(name: str, folder: Path) -> Path:
    """Copy a study with its code and data, and return its new path. Nothing of the user's is overwritten."""
    if name not in descriptions():
        raise InputError(f"there is no example {name!r}: {suggestion(name, descriptions())}")
    text, study = (_ROOT / "configs" / f"{name}.yaml").read_text(encoding="utf-8"), folder / f"{name}.yaml"
    files = {study: text.replace("../datasets/", "datasets/").encode()}
    data = [(_ROOT, _ROOT / "datasets" / part) for part in re.findall(r"\.\./datasets/([\w-]+)/", text)]
    for base, source in [(_ROOT / "configs", _ROOT / "configs" / name), *data]:
        found = (file for file in source.rglob("*") if file.is_file() and file.suffix != ".pyc")
        files |= {folder / file.relative_to(base): file.read_bytes() for file in found}
    for target, content in files.items():
        if target.exists() and target.read_bytes() != content:
            raise InputError(f"{target} already exists and differs from the example's: choose another folder")
    for target, content in files.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content)
    return study
