"""`hornwatch learn`."""

from typing import Annotated

import typer

from anomaly_protocols.dataset import Dataset
from anomaly_protocols.errors import OptionError, listing, warn
from hornwatch.cli import common
from hornwatch.reading.form import Form
from hornwatch.reading.roles import label_columns
from hornwatch.reading.source import STANDARD_STREAM
from serialization.clauses import DEFAULT_FUNCTOR
from serialization.files import export_to_bytes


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
    *,
    form: Form,
) -> None:
    """Learn a model from baseline data and write it as JSON."""
    from hornwatch.reading.formats import read_sheet
    from hornwatch.writing import open_output

    declared = common.declared_detector(detector, spec, settings, baseline, policy)
    if label is None and (baseline or policy):
        raise OptionError(
            "invalid_option", "--baseline and --policy need --label, the column with the classes"
        )
    dataset = read_sheet(data, form).dataset(
        label, common.split_commas(ignore), times_matter=declared.family == "series"
    )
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
    for name in label_columns(dataset.table, dataset.attributes) if dataset.class_attribute is None else ():
        warn(f"{name!r} was learned as an attribute; if it holds the classes, pass it as --label")
