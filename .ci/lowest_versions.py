"""Print each dependency, those of the extras too, pinned to the lower bound that pyproject.toml declares."""

import tomllib
from pathlib import Path

# These hold only JAX's own plugins, and our tools.
WITHOUT_BOUNDS = {"cuda", "cuda13", "test", "lint", "docs"}

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [listed for name, listed in project["optional-dependencies"].items() if name not in WITHOUT_BOUNDS]
for requirement in sum(extras, project["dependencies"]):
    if ">=" not in requirement:
        raise SystemExit(f"{requirement} has no lower bound in pyproject.toml.")
    print(requirement.replace(">=", "=="))
