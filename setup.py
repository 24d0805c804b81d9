"""The one build step that pyproject.toml cannot state."""

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithExamples(build_py):
    """Copies examples/ into the wheel, where service/examples.py looks for them."""

    def run(self) -> None:
        super().run()
        self.copy_tree("examples", f"{self.build_lib}/service/example-requests")


setup(cmdclass={"build_py": BuildWithExamples})
