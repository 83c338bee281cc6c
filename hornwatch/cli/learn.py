"""`hornwatch learn`."""

from typing import Annotated

import typer

from anomaly_protocols.dataset import Dataset
from anomaly_protocols.errors import OptionError, listing, warn
from hornwatch.cli import common
from hornwatch.reading import read_dataset
from hornwatch.reading.source import STANDARD_STREAM
from serialization.clauses import DEFAULT_FUNCTOR
from serialization.files import export_to_bytes

_USUAL_LABEL_NAMES = {"label", "class", "anomaly", "is_anomaly"}


def learn(
    data: common.DataFile,
    detector: common.DetectorName = None,
    spec: common.Spec = None,
    settings: common.Settings = None,
    label: common.LabelColumn = None,
    baseline: common.BaselineClasses = None,
    policy: common.PolicyName = None,
    ignore: common.Ignored = None,
    functor: Annotated[str, typer.Option(help="The name of the model's clause.")] = DEFAULT_FUNCTOR,
    output: common.Output = STANDARD_STREAM,
) -> None:
    """Learn a model from baseline data and write it as JSON."""
    from hornwatch.writing import open_output

    declared = common.declared_detector(detector, spec, settings, baseline, policy)
    if label is None and (baseline or policy):
        raise OptionError(
            "invalid_option", "--baseline and --policy need --label, the column with the classes"
        )
    dataset = read_dataset(data, class_attribute=label, ignore=common.split_commas(ignore))
    model = declared.learn(dataset)
    _warn_of_labels_as_attributes(dataset)
    content = export_to_bytes(model, functor)
    with open_output(output) as file:
        file.write(content)
    common.say(
        f"learned {declared.name} from {model.diagnostics.example_count:,} of {len(dataset):,} rows; "
        f"attributes: {listing(model.diagnostics.attribute_names)}"
    )


def _warn_of_labels_as_attributes(dataset: Dataset) -> None:
    for name in dataset.attributes:
        if dataset.class_attribute is None and name.lower() in _USUAL_LABEL_NAMES:
            warn(f"{name!r} was learned as an attribute; if it holds the classes, pass it as --label")
