"""What pyproject.toml cannot state."""

from setuptools import find_namespace_packages, setup
from setuptools.command.build_py import build_py


class BuildWithExamples(build_py):
    """Copies examples/ into the wheel, where service/examples.py looks for them."""

    def run(self) -> None:
        super().run()
        self.copy_tree("examples", f"{self.build_lib}/service/example-requests")


found = find_namespace_packages(include=["engine*", "worker*", "service*"], exclude=["service.requote", "*__pycache__"])
setup(
    packages=[*found, "requote"],
    package_dir={"requote": "service/requote"},
    cmdclass={"build_py": BuildWithExamples},
)
