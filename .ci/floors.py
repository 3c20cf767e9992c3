"""The least version that pyproject.toml allows of each dependency, with the tests' and the peers'.

With no argument, prints them as pins for pip. With `--check`, makes sure that exactly these are
installed, and imports each.
"""

import importlib
import importlib.metadata
import sys
import tomllib
from pathlib import Path

#: The tools of `lint` and `docs` run at their newest, and `cuda` follows the version of JAX.
EXTRAS = "plot", "data", "peers", "language", "test"
#: What to import, where that is not the package's name, or where importing that would load little.
MODULES = {
    "flax": "flax.linen flax.nnx",
    "matplotlib": "matplotlib.figure",
    "numpyro": "numpyro.infer numpyro.contrib.control_flow",
    "pytest-xdist": "xdist",
    "safetensors": "safetensors.numpy",
    "scikit-learn": "sklearn.datasets",
    "scipy": "scipy.stats",
    "statsmodels": "statsmodels.datasets.grunfeld",
}


def floors() -> set[tuple[str, str]]:
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
    project = tomllib.loads(text)["project"]
    extras = [line for extra in EXTRAS for line in project["optional-dependencies"][extra]]
    lines = [line for line in project["dependencies"] + extras if not line.startswith("jaxmc[")]
    return {(name, floor) for name, floor in (line.split(",")[0].split(">=") for line in lines)}


def check() -> None:
    from packaging.version import Version

    for name, floor in sorted(floors()):
        if Version(installed := importlib.metadata.version(name)) != Version(floor):
            sys.exit(f"{name} is at {installed}, and not at its floor of {floor}.")
        for module in MODULES.get(name, name).split():
            importlib.import_module(module)
    importlib.import_module("jaxmc")


if __name__ == "__main__":
    if "--check" in sys.argv:
        check()
    else:
        print(*(f"{name}=={floor}" for name, floor in sorted(floors())))
