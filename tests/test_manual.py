"""The manual builds, with no broken link and no page left out."""

import subprocess
import sys
from pathlib import Path


def test_manual_builds_in_strict_mode(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(
        command, cwd=Path(__file__).parent.parent, capture_output=True, text=True
    )
    assert built.returncode == 0, built.stderr
    assert "on_failure" in (tmp_path / "reference" / "index.html").read_text(encoding="utf-8")
