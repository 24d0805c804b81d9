"""Requote as a user has it: installed outside the checkout, beside a project with modules named as ours are."""

import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.harness import ROOT, Service, environment, install

OWN_FILES = ["service/__init__.py", "service/client.py", "engine.py", "worker.py"]


@dataclass
class Project:
    """A user's folder, from which commands run with `PYTHONPATH=.`, and Requote installed in `site`."""

    folder: Path
    site: Path

    def write(self, *names):
        for name in names:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_text("OWNER = 'the user'\n")
        return self

    @property
    def env(self):
        return {"PYTHONPATH": f".:{self.site}"}

    @property
    def command(self):
        return [sys.executable, self.site / "bin" / "requote"]

    def run(self, *command, status=0):
        done = subprocess.run(command, cwd=self.folder, env=environment() | self.env, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def python(self, code, *arguments):
        return self.run(sys.executable, "-c", code, *arguments).stdout


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    return install(tmp_path_factory.mktemp("wheel"))


@pytest.fixture(scope="session")
def from_git(tmp_path_factory, wheel, installed):
    """From a repository of the files that the wheel was built from, less what .gitignore leaves out."""
    folder = tmp_path_factory.mktemp("git")
    repository = shutil.copytree(wheel.parent / "source", folder / "repository")
    shutil.copy(ROOT / ".gitignore", repository)
    git = [installed("git"), "-c", "user.name=Test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "--message", "All"]):
        subprocess.run([*git, *arguments], cwd=repository, check=True, capture_output=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--no-compile", "--target", folder / "site", f"git+{repository.as_uri()}"], check=True)
    return folder / "site"


@pytest.fixture(scope="session")
def site(tmp_path_factory, wheel):
    """The wheel's files. The checkout's engine stands in for its twin, to save compiling its kernels again."""
    site = tmp_path_factory.mktemp("site")
    (site / "requote").mkdir()
    for path in [*wheel.iterdir(), *(wheel / "requote").iterdir()]:
        if path != wheel / "requote":
            (site / path.relative_to(wheel)).symlink_to(ROOT / "engine" if path.name == "engine" else path)
    return site


@pytest.fixture
def project(tmp_path, site):
    return Project(tmp_path, site)


@pytest.fixture
def crowded(project):
    return project.write(*OWN_FILES)


@pytest.fixture(scope="session")
def served(tmp_path_factory, site):
    """The installed `requote serve`, started in such a project."""
    project = Project(tmp_path_factory.mktemp("served") / ("a long and awkward näme? " * 4), site).write(*OWN_FILES)
    with Service(project.folder, project.command, cwd=project.folder, env=project.env, workers=1) as service:
        service.folder = project.folder
        yield service
        assert service.stop() == 0
