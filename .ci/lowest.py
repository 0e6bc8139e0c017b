"""Install lazycur with every dependency at the lowest version that pyproject.toml allows.

The arguments are further packages to install beside them.
"""

import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def pins(requirements: list[str]) -> Iterator[str]:
    """Turn each floor into an exact version, following lazycur's own extras."""
    for requirement in requirements:
        if requirement.startswith("lazycur["):
            for extra in requirement.removeprefix("lazycur[").rstrip("]").split(","):
                yield from pins(PROJECT["optional-dependencies"][extra])
        elif ">=" in requirement:
            yield requirement.replace(">=", "==")
        else:
            sys.exit(f"{requirement} has no lowest version; give it one in pyproject.toml")


if __name__ == "__main__":
    wanted = [*pins([*PROJECT["dependencies"], "lazycur[all]"]), str(ROOT), *sys.argv[1:]]
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile"]
    sys.exit(subprocess.call([*install, *wanted]))
