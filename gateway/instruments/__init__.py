"""The instruments that ship with tagbridge.

Each has a folder named after its profile, such as `lumel_re15` for `lumel-re15`. The folder holds
`profile.yaml`, and may hold `actions.py` and `simulator.py`.
"""

import importlib
from pathlib import Path
from types import ModuleType

from gateway.action import Action


def bundled() -> dict[str, Path]:
    """The path of each bundled `profile.yaml`, by profile name."""
    files = sorted(Path(__file__).parent.glob("*/profile.yaml"))
    return {path.parent.name.replace("_", "-"): path for path in files}


def module_of(profile: str, module: str) -> ModuleType | None:
    """Import a bundled instrument's `actions` or `simulator` module. None if it has none."""
    path = bundled().get(profile.replace("_", "-"))
    if path is None or not path.with_name(f"{module}.py").exists():
        return None
    return importlib.import_module(f"{__name__}.{path.parent.name}.{module}")


def actions_of(profile: str) -> dict[str, Action]:
    module = module_of(profile, "actions")
    members = vars(module).values() if module else ()
    return {it.name: it for it in members if isinstance(it, Action)}
