"""Prints the public interface of whichever `overlay` is on the path, as JSON.

Each name maps to what it `offers` to a program, and what it `requires` of one. This file runs
against every release, so it imports nothing from the tests.
"""

import asyncio
import dataclasses
import inspect
import json
import re
import sys
import typing
import urllib.request
from collections import defaultdict
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec

import click

import overlay
from overlay.cli.main import overlay as command_line

MODULES = ("", ".experiment", ".lab", ".model", ".model.theory", ".sim", ".swarm", ".tunnels")

interface = defaultdict(lambda: {"offers": [], "requires": []})
returned_classes = []
"""Those that programs are handed, whether or not they can import them."""


def is_ours(value):
    return getattr(value, "__module__", "").startswith("overlay.")


def signature_of(function):
    """A lazy annotation may fail to evaluate, as where a method hides a module of its name."""
    if sys.version_info < (3, 14):
        return inspect.signature(function)
    forward = import_module("annotationlib").Format.FORWARDREF
    return inspect.signature(function, annotation_format=forward)


def note_classes(annotation):
    if inspect.isclass(annotation) and is_ours(annotation) and annotation not in returned_classes:
        returned_classes.append(annotation)
    for argument in typing.get_args(annotation):
        note_classes(argument)


def describe_parameters(name, function):
    offers, requires = interface[name].values()
    with suppress(ValueError):  # An exception class has no signature.
        signature = signature_of(function)
        note_classes(signature.return_annotation)
        for place, each in enumerate(signature.parameters.values()):
            if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
                offers.append(f"{each.kind.description} arguments")
            elif each.name != "self":
                if each.kind is not each.KEYWORD_ONLY:
                    offers.append(f"{each.name} in place {place}")
                if each.kind is not each.POSITIONAL_ONLY:
                    offers.append(f"{each.name} by keyword")
                if each.default is each.empty:
                    requires.append(each.name)
    offers.append("a coroutine" if inspect.iscoroutinefunction(function) else "a plain call")


def describe_members(name, cls):
    offers, bases = interface[name]["offers"], list(filter(is_ours, cls.__mro__))
    names = {member for base in bases for member in vars(base)}
    for base in bases:
        names |= set(inspect.get_annotations(base))
        for annotation in inspect.get_annotations(base).values():
            note_classes(annotation)
        for method in filter(inspect.isfunction, vars(base).values()):
            with suppress(OSError):  # A generated method has no source.
                names |= set(re.findall(r"self\.(\w+)(?:: .*| = )", inspect.getsource(method)))
    if issubclass(cls, Exception):
        offers += [f"base {base.__name__}" for base in cls.__mro__]
        offers.append(f"code {getattr(cls, 'code', None)}")
    if issubclass(cls, tuple):
        offers.append(f"unpacks to {len(cls._fields)}")
    for member in names:
        if not member.startswith("_") or re.fullmatch(r"__(a?enter|a?iter|len|getitem)__", member):
            offers.append(f".{member}")
            value = getattr(cls, member, None)
            if isinstance(value, property):
                note_classes(signature_of(value.fget).return_annotation)
            elif inspect.isfunction(value) or inspect.ismethod(value):
                describe_parameters(f"{name}.{member}", value)


def describe_library():
    exported = []
    for module_name in (f"overlay{suffix}" for suffix in MODULES):
        if find_spec(module_name) is None:
            continue
        module = import_module(module_name)
        own = (n for n, v in vars(module).items() if getattr(v, "__module__", "") == module_name)
        for name in getattr(module, "__all__", None) or [n for n in own if n[0] != "_"]:
            interface[module_name]["offers"].append(name)
            if callable(value := getattr(module, name)):
                describe_parameters(f"{module_name}.{name}", value)
            if inspect.isclass(value):
                describe_members(f"{module_name}.{name}", value)
                exported.append(value)
    for cls in returned_classes:  # It grows meanwhile.
        is_record = dataclasses.is_dataclass(cls) or hasattr(cls, "__struct_fields__")
        if cls not in exported and (is_record or cls.__name__ == "HeldAnnouncement"):
            describe_members(cls.__name__, cls)


def describe_command(name, command):
    offers, requires = interface[name].values()
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        labels = [*each.opts, *each.secondary_opts]
        if each in arguments:
            labels = [f"argument {arguments.index(each)}"]
        elif each.hidden:
            continue
        for label in labels:
            offers.append(f"{label} with {0 if getattr(each, 'is_flag', 0) else each.nargs} values")
            offers += [f"{label} repeated"] * each.multiple
            offers += [f"{label} as {each.envvar}"] * bool(each.envvar)
        requires += labels[:1] * each.required
    if isinstance(command, click.Group):
        context = click.Context(command)
        for word in command.list_commands(context):
            describe_command(f"{name} {word}", command.get_command(context, word))


async def describe_http():
    def fetch(path):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{peer.address}{path}") as response:
            return response.read().decode()

    async with overlay.Peer() as peer:
        document = json.loads(await asyncio.to_thread(fetch, "/openapi.json"))
        metrics = await asyncio.to_thread(fetch, "/metrics")
    interface["/metrics"]["offers"] += re.findall(r"# TYPE (.*)", metrics)
    for name, schema in document["components"]["schemas"].items():
        interface[f"JSON {name}"]["offers"] += schema.get("properties", ())
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            offers, requires = interface[f"{method.upper()} {path}"].values()
            offers += operation["responses"]["200"]["content"]
            for parameter in operation.get("parameters", ()):
                offers.append(parameter["name"])
                requires += [parameter["name"]] * parameter.get("required", False)


if __name__ == "__main__":
    describe_library()
    describe_command("$ overlay", command_line)
    asyncio.run(describe_http())
    print(json.dumps({"package": overlay.__path__[0], "interface": interface}))
