"""Which of a dataset's columns get weight: those that the user names, or else those that have no other role."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from anomaly_protocols import remedies
from anomaly_protocols.data.attributes import UNWEIGHTED, Attribute
from anomaly_protocols.data.columns import holds_times, infer_attribute
from anomaly_protocols.data.dataset import Dataset, as_dataset, readable_times
from anomaly_protocols.data.roles import Role, evident_roles, guess_roles
from anomaly_protocols.errors import DataError, OptionError, listing, warn
from anomaly_protocols.frozen import Integers


def with_columns(data: Any, columns: Sequence[str], ignore: Sequence[str]) -> Dataset:
    """The data with the user's choice, about which nothing is guessed. An array's other columns keep their place."""
    dataset = as_dataset(data, infer_schema=False, keep_columns=True)
    table, known = dataset.table, {attribute.name: attribute for attribute in dataset.schema}
    ignored = {table.require_column(str(name)) for name in ignore}
    chosen = list(dict.fromkeys(table.require_column(str(name)) for name in columns))
    if both := [name for name in chosen if name in ignored]:
        raise OptionError("invalid_option", f"{listing(both)} is both chosen and ignored; drop one")
    for name in chosen:
        if holds_times(table.column(name)):
            raise OptionError(
                "invalid_option", f"{name!r} holds times, and cannot be judged; name another column"
            )
        if name not in known or not known[name].has_weight:
            known[name] = infer_attribute(name, table.column(name))
    if ignored:
        # Columns that are left out are never converted, and so cannot fail.
        rest = tuple(name for name in table.names if name not in ignored)
        dataset = dataset if table.by_position else replace(dataset, table=replace(table, names=rest))
        if not known:
            inferred = as_dataset(replace(table, names=rest, numbers=None))
            known = {attribute.name: attribute for attribute in inferred.schema}
            dataset = replace(dataset, undecided=inferred.undecided)
    kept = {name: known[name] for name in chosen or known if name not in ignored}
    if table.by_position and kept:
        kept = {name: kept.get(name) or Attribute(name=name, values=UNWEIGHTED) for name in table.names}
    return replace(dataset, schema=tuple(kept.values()), undecided=dataset.undecided - ignored - set(chosen))


def undecided_roles(dataset: Dataset, groups: Collection[Integers] = ()) -> dict[str, Role]:
    """The guesses about attributes that are still open. A lone attribute is what the user came to judge."""
    names = [attribute.name for attribute in dataset.schema if attribute.name in dataset.undecided]
    if not names or not len(dataset):
        return {}
    if len(dataset.schema) == 1:
        return evident_roles(dataset.table, names)
    return guess_roles(dataset.table, names, groups, readable_times(dataset))


def without_weight(dataset: Dataset, roles: Mapping[str, Role]) -> Dataset:
    """These attributes keep only their place."""
    schema = (Attribute(name=a.name, values=UNWEIGHTED) if a.name in roles else a for a in dataset.schema)
    return replace(dataset, schema=tuple(schema), undecided=dataset.undecided.difference(roles))


def require_weight(dataset: Dataset, roles: Mapping[str, Role]) -> None:
    if dataset.schema and not any(attribute.has_weight for attribute in dataset.schema):
        others = [attribute.name for attribute in dataset.schema if attribute.name not in roles]
        told = [*_described(roles), *([f"{listing(others)} (no weight)"] if others else [])]
        raise DataError(
            "non_empty_features",
            f"{dataset.name!r} has no measurement to learn from, only {'; '.join(told)}; "
            f"to learn from such a column, {remedies.CHOOSE_COLUMNS}",
        )


def tell_of_no_weight(roles: Mapping[str, Role]) -> None:
    if roles:
        warn(
            f"no weight is given to {'; '.join(_described(roles))}; to overrule that, {remedies.CHOOSE_COLUMNS}"
            + _label_advice(roles)
        )


def tell_of_doubts(roles: Mapping[str, Role]) -> None:
    if roles:
        told = (
            f"{names} was learned as a measurement, but looks like {role}" for role, names in _by_role(roles)
        )
        warn(
            f"{'; '.join(told)}; {remedies.IGNORE_COLUMN}, or to keep it, {remedies.CHOOSE_COLUMNS}"
            + _label_advice(roles)
        )


def _by_role(roles: Mapping[str, Role]) -> Iterator[tuple[str, str]]:
    for role in dict.fromkeys(roles.values()):
        article = {Role.IDENTIFIER: "an ", Role.COUNTER: "a "}.get(role, "")
        yield article + role, listing(name for name in roles if roles[name] == role)


def _described(roles: Mapping[str, Role]) -> list[str]:
    return [f"{role}: {names}" for role, names in _by_role(roles)]


def _label_advice(roles: Mapping[str, Role]) -> str:
    has_labels = Role.LABELS in roles.values()
    return f"; if a column holds the classes, {remedies.NAME_CLASS_ATTRIBUTE}" if has_labels else ""
