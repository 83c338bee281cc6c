"""Gather the site's pages in a folder, and write the API reference beside them: gather.py FOLDER

The pages keep their places in the repository, so a link works both there and on the site.
"""

import shutil
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType

import hornwatch as hw
from detectors.registry import BUILT_IN, detector_class

ROOT = Path(__file__).parents[2]
INTEGRATIONS = [
    "hornwatch.sklearn.OutlierDetector",
    "hornwatch.serving.create_app",
    *(f"hornwatch.spark.{name}" for name in import_module("hornwatch.spark").__all__),
]


def entry(path: str, *options: str) -> str:
    """The directive that documents one object from its signature and docstring."""
    return "\n      ".join([f"::: {path}\n    options:", "show_if_no_docstring: true", *options]) + "\n"


def public_names() -> Iterator[str]:
    yield "# Reference: hornwatch\n\nEvery public name, after `import hornwatch as hw`. Functions come first.\n"
    for name in sorted(hw.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(hw, name)
        if value is not hw.detectors:
            # A model's scoring calls come from a base class that is not public itself.
            inherits = value in (hw.Model, hw.Fleet) if isinstance(value, type) else False
            hidden = ["show_if_no_docstring: false"] if isinstance(value, ModuleType) else []
            yield entry(f"hornwatch.{name}", f"inherited_members: {inherits}", *hidden)


def detectors() -> Iterator[str]:
    yield "# Reference: detectors\n"
    yield "Name one in `hw.learn` or `hw.stream`, or take its class from `hw.detectors`."
    yield "Each also has the [common options](../docs/api.md#learning).\n"
    for name in sorted(BUILT_IN):
        detector = detector_class(name)
        yield entry(f"detectors.{detector.__name__}", "members: false", "show_bases: false")
        yield f'Its name is `"{name}"`.\n\n| Option | Default | Meaning |\n|---|---|---|'
        for option, field in detector.model_fields.items():
            if option not in hw.Detector.model_fields:
                yield f"| `{option}` | `{field.get_default(call_default_factory=True)!r}` | {field.description} |"
        yield ""


def integrations() -> Iterator[str]:
    yield "# Reference: integrations\n"
    yield from (entry(path, "show_root_full_path: true") for path in INTEGRATIONS)


def main(folder: Path) -> None:
    for name in ("docs", "examples"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", "site"))
    for page in ROOT.glob("*.md"):
        shutil.copy(page, folder)
    (folder / "benchmarks").mkdir()
    shutil.copy(ROOT / "benchmarks/README.md", folder / "benchmarks")
    (folder / "reference").mkdir()
    for name, lines in (
        ("hornwatch", public_names),
        ("detectors", detectors),
        ("integrations", integrations),
    ):
        (folder / f"reference/{name}.md").write_text("\n".join(lines()), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
