"""Installs the client generators in a folder of the virtual environment, unless these versions are there."""

import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
TOOLS = Path(sys.prefix) / "generators"
_PIP = [sys.executable, "-m", "pip", "install", "-qq", "--disable-pip-version-check", "--no-deps", "--target", "."]
_NPM = ["npm", "install", "--loglevel=error", "--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts"]


def install(language, pins, command):
    folder = TOOLS / language
    done = folder / ".installed"
    if not shutil.which(command[0]) or (done.exists() and done.read_bytes() == (HERE / pins).read_bytes()):
        return
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    shutil.copy(HERE / pins, folder)
    subprocess.run(command, cwd=folder, check=True)
    shutil.copy(HERE / pins, done)


if __name__ == "__main__":
    install("python", "requirements.txt", [*_PIP, "--requirement", "requirements.txt"])
    install("typescript", "package.json", _NPM)
