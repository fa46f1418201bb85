"""Matches pandas frames and series by their labels. pandas itself is never imported."""

import inspect
import sys
from collections.abc import Mapping
from functools import wraps
from typing import Any, ClassVar, Self

from .errors import InputError

Known = dict[str, Any]  # for "x", "rows" of a two-dimensional x, and "member": the labels, and whose they are


def is_labelled(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "reindex")


def has_names(axis: Any) -> bool:
    """pandas numbers an axis that was given no labels. It is matched by position, unless it meets a shuffle of it."""
    return list(axis) != list(range(len(axis)))


def _is_shuffle(axis: Any, numbered: Any) -> bool:
    """As sorting a frame makes of its numbers."""
    return len(axis) == len(numbered) and axis.dtype.kind in "iu" and set(axis) == set(numbered)


def matched(name: str, value: Any, roles: tuple[str, ...], known: Known) -> Any:
    """The value with its last axes, which have these roles, in the known order. Unknown roles take its order."""
    if not is_labelled(value):
        return value
    if value.ndim > len(roles):
        roles = ("rows", "x") if roles == ("x",) and value.shape[1] > 1 else (*roles, "")
    for number, role in zip(range(value.ndim), roles[-value.ndim :], strict=True):
        axis = value.axes[number]
        if not role:
            continue
        if not has_names(axis) and not (role in known and _is_shuffle(known[role][0], axis)):
            known.setdefault(f"numbered {role}", (axis, name))
            continue
        if f"numbered {role}" in known and _is_shuffle(axis, known[f"numbered {role}"][0]):
            known.setdefault(role, known[f"numbered {role}"])
        order, owner = known.setdefault(role, (axis, name))
        if list(order) == list(axis):
            continue
        if not (axis.is_unique and order.is_unique):
            raise InputError(f"{name} and {owner} have their labels in different orders, and some twice. Rename those.")
        for labels, others, has, lacks in ((axis, order, name, owner), (order, axis, owner, name)):
            if odd := [label for label in labels if label not in others]:
                raise InputError(f"{has} has the label {odd[0]!r}, but {lacks} has not. Give them the same labels.")
        value = value.reindex(order, axis=number)
    return value


def like(values: Any, axes: list[Any]) -> Any:
    """The values as a series or a frame."""
    pandas = sys.modules["pandas"]  # it made the labels
    return (pandas.Series if len(axes) == 1 else pandas.DataFrame)(values, *axes)


class Labelled:
    """Something whose arguments may carry labels. It remembers them, so that it can be built again in another order."""

    axes: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # the roles of each argument's axes
    _arguments: tuple[tuple[Any, ...], dict[str, Any]] = (), {}

    def __init_subclass__(cls) -> None:
        if "axes" not in vars(cls):
            return
        build = cls.__init__

        @wraps(build)
        def remembering(self: Labelled, *arguments: Any, **keywords: Any) -> None:
            build(self, *arguments, **keywords)
            if any(map(_holds_labels, (*arguments, *keywords.values()))):
                self._arguments = arguments, keywords

        cls.__init__ = remembering  # type: ignore[method-assign, assignment]

    def has_labels(self) -> bool:
        return any(self._arguments)

    def in_order(self, where: str, known: Known) -> Self:
        """With the unknowns in the `known` order, which it sets if there is none yet."""
        if not self.has_labels():
            return self
        given = inspect.signature(type(self).__init__).bind(self, *self._arguments[0], **self._arguments[1]).arguments
        own = dict(known)
        del given["self"]
        for key in [key for key in self.axes if key in given]:
            given[key] = _in_order(f"{where}.{key}", given[key], self.axes[key], own)
        known.update({role: labels for role, labels in own.items() if not role.endswith("member")})
        rebuilt = type(self)(**given)
        if "member" in own:
            rebuilt.name_members(list(map(str, own["member"][0])))
        return rebuilt

    def name_members(self, labels: list[str]) -> None:
        pass


def _holds_labels(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and not isinstance(value[0], int | float | list) and any(map(_holds_labels, value))
    return value.has_labels() if isinstance(value, Labelled) else is_labelled(value)


def _in_order(name: str, value: Any, roles: tuple[str, ...], known: Known) -> Any:
    if isinstance(value, list | tuple) and _holds_labels(value):
        return [_in_order(f"{name}[{k}]", item, roles, known) for k, item in enumerate(value)]
    if isinstance(value, Labelled):  # a set, whose own unknowns have the last role here
        inner = known if roles[-1] == "x" else {"x": known[roles[-1]]} if roles[-1] in known else {}
        return value.in_order(name, inner)
    return matched(name, value, roles, known)
