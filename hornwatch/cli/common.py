"""Flags and habits that the commands share."""

import json
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import TYPE_CHECKING, Annotated, Any

import orjson
import typer

from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import OptionError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.model import Model
from detectors.registry import declare
from hornwatch.api import default_detector, for_each_key
from hornwatch.models.loading import load_scorer
from hornwatch.reading.form import Form
from hornwatch.reading.specs import read_spec
from hornwatch.writing.standard_streams import say as say

if TYPE_CHECKING:
    from rich.console import RenderableType

ANOMALIES_FOUND = 1
BAD_INPUT = 2
INTERNAL_FAILURE = 3

DataFile = Annotated[str, typer.Argument(help="A CSV, Excel, Parquet or JSON file; - is standard input.")]
ModelFile = Annotated[str, typer.Argument(help="A model file.")]
Output = Annotated[str, typer.Option("--output", "-o", help="The file to write; - is standard output.")]
DetectorName = Annotated[str | None, typer.Option("--detector", help="See `hornwatch detectors`.")]
Spec = Annotated[str | None, typer.Option("--spec", help="A TOML or JSON declaration; flags override it.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="OPTION=VALUE", help="An option; repeatable.")
]
LabelColumn = Annotated[str | None, typer.Option("--label", help="The column that holds each row's class.")]
BaselineClasses = Annotated[
    list[str] | None,
    typer.Option(
        "--baseline", metavar="CLASS", help="A class that counts as normal; repeatable. [default: normal]"
    ),
]
PolicyName = Annotated[
    str | None,
    typer.Option(
        "--policy", help="Rows of other classes: reject (the default), filter, or contrast to learn from."
    ),
]
Ignored = Annotated[
    list[str] | None,
    typer.Option("--ignore", metavar="COLUMN", help="Columns to leave out; repeatable, or a,b."),
]
KeyColumns = Annotated[
    list[str] | None, typer.Option("--by", metavar="COLUMN", help="One model per key; repeatable, or a,b.")
]
Functor = Annotated[str | None, typer.Option("--functor", help="The clause to use, if the file has several.")]
Threshold = Annotated[float | None, typer.Option(help="The score from which a row is an anomaly.")]
Alertmanager = Annotated[
    str | None, typer.Option(metavar="URL", help="Deliver incidents to this Alertmanager.")
]
Webhook = Annotated[
    str | None, typer.Option(metavar="URL", help="POST each event here as JSON; env:NAME reads a variable.")
]
Seed = Annotated[int, typer.Option("--seed", min=0, help="Fixes what is random.")]
FailOnAnomaly = Annotated[bool, typer.Option("--fail-on-anomaly", help="Exit with status 1 if any is found.")]

_BY_COLUMN = ("side", "min_change", "min_relative_change", "bounds")
# Each is short for a --set of the option of its name.
_BAND_FLAGS: dict[str, tuple[Any, str | None, str]] = {
    "time_zone": (str, "ZONE", "The zone whose clock the cycles follow, such as Europe/Berlin."),
    "side": (
        list[str],
        "both|upper|lower",
        "Which side of the band alarms; or by column, as a=upper,b=lower.",
    ),
    "min_change": (list[str], "AMOUNT", "The least distance from the expected value that alarms."),
    "min_relative_change": (list[str], "SHARE", "The same, as a share of the expected value."),
    "bounds": (list[str], "LOW..HIGH", "The least and the greatest possible value; either may be left out."),
    "exclude": (list[str], "START..END", "A window that neither teaches nor alarms; repeatable."),
    "false_alarm_rate": (float, None, "The share of normal values that may alarm."),
    "holidays": (str, "COUNTRY|DATES", "A country such as DE or US-CA, or dates as a,b."),
    "periods": (str, "DURATIONS", "Cycles beside the calendar's, such as 5h or 5h,14d."),
    "counter": (bool, None, "Whether the values are running totals, with resets."),
    "target": (list[str], "COLUMN", "For regression, a column to judge by the others; repeatable, or a,b."),
    "inputs": (list[str], "COLUMN", "The columns that may explain it; the time's stands for the calendar."),
}


def _as_setting(option: str, value: Any) -> str:
    """A repeated tolerance adds its columns. Without columns, the last one counts."""
    if option in ("target", "inputs"):
        return json.dumps(split_commas(value))
    if option not in _BY_COLUMN:
        return str(value) if option == "periods" else json.dumps(value)
    if 0 < sum("=" in each for each in value) < len(value):
        raise OptionError("invalid_option", f"give {option} for all columns or by column, not both")
    return ",".join(value if "=" in value[0] else value[-1:])


def takes_band_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """Gives a command flags for the options of band detectors, which reach it among its `settings`."""

    @wraps(command)
    def with_settings(**arguments: Any) -> Any:
        given = {option: value for option in _BAND_FLAGS if (value := arguments.pop(option)) is not None}
        settings = [f"{option}={_as_setting(option, value)}" for option, value in given.items()]
        return command(**arguments | {"settings": [*(arguments["settings"] or ()), *settings]})

    flags = {
        option: Annotated[kind | None, typer.Option(metavar=metavar, help=text)]
        for option, (kind, metavar, text) in _BAND_FLAGS.items()
    }
    return _with_flags(with_settings, flags)


def _with_flags(command: Callable[..., Any], flags: dict[str, Any], without: str = "") -> Callable[..., Any]:
    parameters = [
        parameter for parameter in signature(command).parameters.values() if parameter.name != without
    ]
    parameters += [
        Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=kind) for name, kind in flags.items()
    ]
    vars(command)["__signature__"] = Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def reads_data(command: Callable[..., Any]) -> Callable[..., Any]:
    """Gives a command one flag for each field of its `form` argument."""

    @wraps(command)
    def with_form(**arguments: Any) -> Any:
        given = {field: value for field in Form.model_fields if (value := arguments.pop(field)) is not None}
        given["categorical"] = split_commas(given.get("categorical"))
        return command(**arguments, form=Form(**given))

    kinds: dict[str, Any] = {name: field.annotation for name, field in Form.model_fields.items()}
    kinds["categorical"] = list[str] | None
    flags = {
        name: Annotated[kinds[name], typer.Option(help=field.description)]
        for name, field in Form.model_fields.items()
    }
    return _with_flags(with_form, flags, without="form")


def display(*parts: "RenderableType") -> None:
    """Print tables and text; what the user wrote is never taken for markup."""
    from rich.console import Console

    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 160)
    with console.capture() as capture:
        for part in parts:
            console.print(part)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))


def split_commas(items: Sequence[str] | None) -> list[str]:
    return [part.strip() for item in items or () for part in item.split(",")]


def named_texts(pairs: Sequence[str] | None, flag: str) -> dict[str, str] | None:
    if wrong := [pair for pair in pairs or () if pair.find("=") < 1]:
        raise OptionError("invalid_option", f"{flag} takes NAME=VALUE, as in team=shop, not {wrong[0]!r}")
    return dict(pair.split("=", 1) for pair in pairs) if pairs else None


def _parse_value(text: str) -> Any:
    """A number, boolean, null or list where it reads as JSON; otherwise the text itself."""
    spelled = {"none": "null", "true": "true", "false": "false"}.get(text.lower(), text)
    try:
        return orjson.loads(spelled)
    except orjson.JSONDecodeError:
        try:
            return float(text)
        except ValueError:
            return text


def _parse_setting(text: str) -> Any:
    """A list or a mapping need not be JSON.

    >>> _parse_setting("2026-01-01,2026-12-25"), _parse_setting("[DE]"), _parse_setting("DE")
    (['2026-01-01', '2026-12-25'], ['DE'], 'DE')
    >>> _parse_setting("load=5,mode=upper")
    {'load': 5, 'mode': 'upper'}
    """
    value, pairs = _parse_value(text), [part.partition("=") for part in split_commas([text])]
    if value == text and all(equals for _, equals, _ in pairs):
        return {name.strip(): _parse_value(own.strip()) for name, _, own in pairs}
    if value == text and ("," in text or text.startswith("[")):
        return [
            _parse_value(part) for part in split_commas([text.removeprefix("[").removesuffix("]")]) if part
        ]
    return value


def parse_settings(settings: Sequence[str] | None) -> dict[str, Any]:
    options = {}
    for setting in settings or ():
        option, equals, value = setting.partition("=")
        if not equals:
            raise OptionError("invalid_option", f"--set takes OPTION=VALUE, not {setting!r}")
        options[option.strip()] = _parse_setting(value.strip())
    return options


def load_model(path: str, functor: str | None = None, by: Sequence[str] = ()) -> Model[Any] | Fleet:
    model = load_scorer(path, functor)
    return for_each_key(model, by) if by else model


def option_flags(
    settings: Sequence[str] | None, baseline: Sequence[str] | None = None, policy: str | None = None
) -> dict[str, Any]:
    options = parse_settings(settings)
    if baseline:
        options["baseline_class_values"] = [
            label if (value := _parse_value(label)) is None or value != value else value
            for label in split_commas(baseline)
        ]
    if policy is not None:
        options["baseline_selection_policy"] = policy
    return options


def declared_detector(
    name: str | None,
    spec: str | None,
    settings: Sequence[str] | None,
    baseline: Sequence[str] | None = None,
    policy: str | None = None,
    default: str | None = None,
) -> Detector:
    """The detector that the flags declare, on top of a spec file if there is one."""
    options = option_flags(settings, baseline, policy)
    if spec is None:
        return declare(name or default or default_detector(options), **options)
    declared = read_spec(spec)
    if name not in (None, declared.name):
        raise OptionError(
            "invalid_option", f"--detector is {name}, but {spec} declares {declared.name}; drop one"
        )
    return declare(declared, **options)
