"""Encodes the calls of a topology's `@remote` methods, and checks them as they arrive."""

from collections.abc import Callable
from inspect import signature
from typing import Any, NamedTuple, get_type_hints
from weakref import WeakKeyDictionary

from overlay.core.messages import Codec


class Signature(NamedTuple):
    arguments: Codec[tuple[Any, ...]]
    result: Codec[Any]


_SIGNATURES: WeakKeyDictionary[Callable[..., Any], Signature] = WeakKeyDictionary()


def is_remote(method: object) -> bool:
    return getattr(method, "is_remote", False) is True


def signature_of(method: Callable[..., Any]) -> Signature:
    function = getattr(method, "__func__", method)
    if function not in _SIGNATURES:
        hints, name = get_type_hints(function, include_extras=True), function.__name__
        _self, _sender, *others = signature(function).parameters
        shape = tuple.__class_getitem__(tuple(hints.get(each, Any) for each in others))
        _SIGNATURES[function] = Signature(
            Codec(shape, f"call of {name}"), Codec(hints.get("return", Any), f"result of {name}")
        )
    return _SIGNATURES[function]
