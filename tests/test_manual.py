"""The manual builds, with no broken link and no page left out."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "docs" / "examples"


@pytest.mark.skipif(sys.version_info >= (3, 14), reason="mkdocs-gallery needs ast.Str")
def test_manual_builds_in_strict_mode(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(
        command, cwd=Path(__file__).parent.parent, capture_output=True, text=True
    )
    assert built.returncode == 0, built.stderr
    assert "on_failure" in (tmp_path / "reference" / "index.html").read_text(encoding="utf-8")
    for script in EXAMPLES.glob("*.py"):
        page = (tmp_path / "gallery" / script.stem / "index.html").read_text(encoding="utf-8")
        assert f"pictures/{script.stem}.png" in page
        assert (tmp_path / "gallery" / f"{script.stem}.ipynb").exists()
