"""Reading a scenario file's YAML."""

from pathlib import Path
from typing import Any

import yaml

from gridbazaar.errors import InputError


def read_yaml(path: Path) -> Any:
    try:
        return yaml.load(path.read_bytes(), Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except (OSError, yaml.YAMLError) as error:
        raise InputError(" ".join(str(error).split())) from None
