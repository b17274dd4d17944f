import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_lists_every_package():
    """An editable install finds a sub-package that is not listed, but a wheel leaves it out."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join([name, *path.parent.relative_to(ROOT / folder).parts])
        for name, folder in settings["package-dir"].items()
        for path in (ROOT / folder).rglob("*.py")
    }
    assert set(settings["packages"]) == found


def test_importing_the_package_loads_none_of_the_extras():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = project["optional-dependencies"].values()
    extras = {re.split(r"[\[<>=]", line)[0] for group in groups for line in group}
    modules = {
        module
        for module, owners in packages_distributions().items()
        if extras & {owner.lower().replace("_", "-") for owner in owners}
    }
    assert {"lightning", "matplotlib", "sklearn", "yaml"} <= modules
    # Our dependencies load these three if they find them, so they are hidden: we must do without.
    code = (
        "import sys; sys.modules.update(yaml=None, charset_normalizer=None, cuda=None); "
        "import optlayers; "
        "print(*(name for name, module in sys.modules.items() if module))"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not modules.intersection(loaded) - {"mpmath"}  # torch itself requires it
