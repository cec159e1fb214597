"""Print pip's constraints for the lowest version of each dependency that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["cluster"], *extras["formats"]]:
    name, version = requirement.split(">=")
    print(f"{name.split('[')[0]}=={version}")
