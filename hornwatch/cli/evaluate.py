"""`hornwatch evaluate` and `hornwatch tune`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import orjson
import typer

from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import OptionError
from anomaly_protocols.extras import require_extra
from hornwatch.cli import common
from hornwatch.evaluation import comparison, tuning
from hornwatch.reading import read_dataset
from hornwatch.reading.form import Form
from hornwatch.reading.source import STANDARD_STREAM

RequiredLabel = Annotated[str, typer.Option("--label", help="The column that holds each row's class.")]


def evaluate(
    data: common.DataFile,
    label: RequiredLabel,
    names: Annotated[
        list[str] | None,
        typer.Option("--detector", metavar="NAME", help="Repeatable, or a,b. [default: auto]"),
    ] = None,
    specs: Annotated[list[str] | None, typer.Option("--spec", metavar="FILE", help="Repeatable.")] = None,
    models: Annotated[list[str] | None, typer.Option("--model", metavar="FILE", help="Repeatable.")] = None,
    settings: common.Settings = None,
    baseline: common.BaselineClasses = None,
    ignore: common.Ignored = None,
    train_fraction: Annotated[
        float | None, typer.Option(help="The share to learn from. [default: 0.4]")
    ] = None,
    shuffle: Annotated[bool | None, typer.Option(help="Split at random, or in order.")] = None,
    frozen: Annotated[
        bool, typer.Option("--frozen", help="Run a stream's model frozen, as it is served.")
    ] = False,
    by: common.KeyColumns = None,
    k: Annotated[int | None, typer.Option("--k", min=1, help="Rows reviewed, for precision at k.")] = None,
    seed: common.Seed = 0,
    output: common.Output = STANDARD_STREAM,
    *,
    form: Form,
) -> None:
    """Compare detectors on labelled data: each learns from one part and is judged on the rest."""
    import polars as pl

    from hornwatch.writing.frames import write_frame

    if not (names or specs or models):
        names = [common.declared_detector(None, None, settings, baseline).name]
    contenders: dict[str, comparison.Contender] = {
        **{
            name: common.declared_detector(name, None, settings, baseline)
            for name in common.split_commas(names)
        },
        **{spec: common.declared_detector(None, spec, settings, baseline) for spec in specs or ()},
        **{path: common.load_model(path) for path in models or ()},
    }
    keys = common.split_commas(by)
    form = form.with_keys(keys)
    dataset = read_dataset(data, class_attribute=label, ignore=common.split_commas(ignore), **dict(form))
    evaluation = comparison.evaluate(
        dataset,
        contenders,
        train_fraction=train_fraction,
        shuffle=shuffle,
        seed=seed,
        frozen=frozen,
        by=keys or None,
        k=k,
    )
    if output == STANDARD_STREAM:
        print(evaluation)
    else:
        write_frame(pl.DataFrame(evaluation.to_records()), output)
        common.say(evaluation.method)


def tune(
    data: common.DataFile,
    label: RequiredLabel,
    detector: common.DetectorName = None,
    spec: common.Spec = None,
    settings: common.Settings = None,
    baseline: common.BaselineClasses = None,
    ignore: common.Ignored = None,
    regime_label: Annotated[
        str | None, typer.Option(help="A column that is 1 around regime changes.")
    ] = None,
    trials: Annotated[int, typer.Option(help="How many sets of options to try.")] = 50,
    timeout: Annotated[float | None, typer.Option(help="Stop searching after so many seconds.")] = None,
    seed: common.Seed = 0,
    output: common.Output = STANDARD_STREAM,
    *,
    form: Form,
) -> None:
    """Search for the options with the best F1, and write a spec for `learn --spec`. Options given stay fixed."""
    from hornwatch.writing.frames import open_output

    declared = common.declared_detector(detector, spec, settings, baseline)
    dataset = read_dataset(data, class_attribute=label, ignore=common.split_commas(ignore), **dict(form))
    regimes = None
    if regime_label is not None:
        regimes = dataset.table.column(*dataset.table.names_for([regime_label]))
        dataset = replace(dataset, schema=tuple(a for a in dataset.schema if a.name != regime_label))
    result = tuning.tune(
        dataset, declared, n_trials=trials, timeout=timeout, seed=seed, regime_labels=regimes
    )
    content = _spec_bytes(result.detector, output)
    with open_output(output) as file:
        file.write(content)
    common.say(str(result))


def _spec_bytes(detector: Detector, path: str) -> bytes:
    if Path(path).suffix.lower() != ".toml":
        return orjson.dumps(detector.declaration(), option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)
    require_extra("tune", "tomli_w")
    import tomli_w

    try:
        return tomli_w.dumps(detector.declaration()).encode()
    except TypeError:
        raise OptionError(
            "invalid_option", "TOML cannot hold an option that is None; write a .json spec"
        ) from None
