"""What pyproject.toml cannot state."""

from setuptools import find_namespace_packages, setup
from setuptools.command.build_py import build_py


class BuildWithExamples(build_py):
    """Copies examples/ into the wheel, where service/examples.py looks for them."""

    def run(self) -> None:
        super().run()
        self.copy_tree("examples", f"{self.build_lib}/requote/service/example-requests")


FOLDERS = ["engine", "worker", "service"]
found = find_namespace_packages(include=[f"{name}*" for name in FOLDERS], exclude=["service.requote", "*__pycache__"])
setup(
    packages=["requote", *(f"requote.{name}" for name in found)],
    package_dir={"requote": "service/requote"} | {f"requote.{name}": name for name in FOLDERS},
    cmdclass={"build_py": BuildWithExamples},
)
