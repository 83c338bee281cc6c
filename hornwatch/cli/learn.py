"""`hornwatch learn`."""

from typing import Annotated, Any

import typer

from anomaly_protocols.errors import OptionError, listing
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.keyed import UnseenKeys
from anomaly_protocols.model import Model
from hornwatch import api
from hornwatch.cli import common
from hornwatch.models.advice import warn_of_unused_cycle
from hornwatch.reading.form import Form
from hornwatch.reading.source import STANDARD_STREAM
from serialization.clauses import DEFAULT_FUNCTOR
from serialization.files import export_to_bytes


@common.takes_band_flags
def learn(
    data: common.DataFile,
    detector: common.DetectorName = None,
    spec: common.Spec = None,
    settings: common.Settings = None,
    label: common.LabelColumn = None,
    baseline: common.BaselineClasses = None,
    policy: common.PolicyName = None,
    column: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="The columns to learn from, whatever they look like; or a,b."),
    ] = None,
    ignore: common.Ignored = None,
    by: common.KeyColumns = None,
    unseen_keys: Annotated[
        UnseenKeys | None, typer.Option(help="What scoring does with a key that has no model.")
    ] = None,
    metadata: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Text to keep in the model's file; repeatable."),
    ] = None,
    functor: Annotated[str, typer.Option(help="The name of the model's clause.")] = DEFAULT_FUNCTOR,
    output: common.Output = STANDARD_STREAM,
    *,
    form: Form,
) -> None:
    """Learn a model from baseline data and write it as JSON."""
    from hornwatch.reading.formats import read_sheet
    from hornwatch.writing.frames import open_output

    declared = common.declared_detector(detector, spec, settings, baseline, policy)
    if label is None and (baseline or policy):
        raise OptionError(
            "invalid_option", "--baseline and --policy need --label, the column with the classes"
        )
    notes = common.named_texts(metadata, "--metadata")
    keys = common.split_commas(by)
    dataset = read_sheet(data, form.with_keys(keys)).dataset(
        label,
        common.split_commas(ignore),
        times_matter=declared.family == "series" or declared.has_bands,
        columns=common.split_commas(column),
    )
    model: Model[Any] | Fleet = api.learn(
        dataset, declared, by=keys or None, unseen_keys=unseen_keys, metadata=notes
    )
    if detector is None and spec is None and not declared.has_bands:
        warn_of_unused_cycle(dataset, keys)
    content = export_to_bytes(model, functor)
    with open_output(output) as file:
        file.write(content)
    members = model.models_by_key().values()
    common.say(
        f"learned {declared.name}{f' for {len(members):,} keys' if keys else ''} "
        f"from {sum(member.diagnostics.example_count for member in members):,} of {len(dataset):,} rows; "
        f"attributes: {listing(attribute.name for attribute in model.attribute_schema if attribute.has_weight)}"
    )
