"""The last release, installed beside this tree so that one run can measure both."""

import subprocess
import sys
from functools import cache
from pathlib import Path

COMMIT = "d6e9720"

_ROOT = Path(__file__).parents[1]
_FOLDER = _ROOT / "build" / f"release-{COMMIT}"


@cache
def release_python():
    """The command for its interpreter. The first call installs it, which needs git and pip."""
    python, done = _FOLDER / ".venv/bin/python", _FOLDER / ".installed"
    if not done.exists():
        _FOLDER.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", _FOLDER], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "venv", _FOLDER / ".venv"], check=True)
        install = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([python, *install, f"{_FOLDER}[web,sparkplug]"], check=True)
        done.touch()
    # Without -P, Python would import `gateway` from the working directory, which is this tree.
    return [str(python), "-P"]


def pythons():
    """The command for each version's interpreter, by the name that results give it."""
    return {COMMIT: release_python(), "this tree": [sys.executable]}
