"""The scenarios that come with the package."""

from pathlib import Path

_FOLDER = Path(__file__).parent / "examples"


def bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.yaml"))}
