"""The contract suite, which holds any detector to the five promises."""

from collections.abc import Collection

from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import ContractError, OptionError, gathered_warnings, quoted, suggestion
from detectors.registry import Declaration, declare, model_class
from hornwatch.checking import frames, promises, streams, tables
from hornwatch.checking.trial import Trial

_FAMILY_CHECKS = {"table": tables.CHECKS, "stream": streams.CHECKS, "band": tables.ROW_CHECKS}


def check_detector(detector: Declaration | type[Detector], *, skip: Collection[str] = ()) -> list[str]:
    """Run the contract suite on a registered detector, with seeded synthetic data. It needs no test framework.

    Args:
        detector: A name, a class, a detector with its options, or a mapping that declares one.
        skip: The names of checks that do not apply to it.

    Returns:
        The names of the checks that it passed. If any fails, a `ContractError` lists every failure.

    >>> import hornwatch as hw
    >>> "scoring_changes_nothing" in hw.check_detector("z_score")
    True
    """
    declared = detector() if isinstance(detector, type) else declare(detector)
    model_class(declared.name)
    own = (*_FAMILY_CHECKS.get(declared.family, ()), *(frames.BAND_CHECKS if declared.has_bands else ()))
    checks = {check.__name__: check for check in (*promises.CHECKS, *frames.CHECKS, *own)}
    for name in skip:
        if name not in checks:
            raise OptionError(
                "invalid_option", f"there is no check {quoted(name)}; {suggestion(name, checks)}"
            )
    chosen = [name for name in checks if name not in skip]
    failures: dict[str, Exception] = {}
    # Awkward data is the point here, so warnings about it are dropped.
    with gathered_warnings():
        trial = Trial(declared)
        for name in chosen:
            try:
                checks[name](trial)
            except Exception as error:
                failures[name] = error
    if failures:
        lines = "".join(f"\n  {name}: {_error_text(error)}" for name, error in failures.items())
        raise ContractError(
            "broken_contract", f"{declared.name} failed {len(failures)} of {len(chosen)} checks:{lines}"
        ) from next(iter(failures.values()))
    return chosen


def _error_text(error: Exception) -> str:
    text = " ".join(str(error).split())
    return text if isinstance(error, ContractError) else f"{type(error).__name__}: {text}"
