"""The public names and signatures, which users' programs depend on.

After adding to them, run this file as a script to rewrite the record.
"""

import dataclasses
import enum
import inspect
from pathlib import Path

import lazycur as lc
from lazycur._cli.parser import build_parser

RECORD = Path(__file__).with_name("public_interface.txt")
MODULES = [lc, lc.methods, lc.cores, lc.gallery, lc.testing, lc.plot, lc.sklearn]


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def describe_class(name, cls):
    # These are made by the library, so their constructors are not public.
    hidden = issubclass(
        cls,
        lc.Result
        | lc.Hierarchical
        | lc.Standardized
        | lc.Plan
        | lc.Progress
        | enum.Enum
        | Exception,
    )
    bases = (base.__name__ for base in cls.__mro__[1:-1] if not base.__name__.startswith("_"))
    yield f"{name}{'' if hidden else signature(cls)} < {next(bases, 'object')}"
    members = (
        {field.name: None for field in dataclasses.fields(cls)}
        if dataclasses.is_dataclass(cls)
        else {}
    )
    for owner in (cls.__base__, cls):  # what a private base gives is listed as the class's own
        if owner is cls or owner.__name__ == "_Reported":
            members |= vars(owner)
    for member, value in sorted(members.items()):
        if member.startswith(("_", "set_")):  # scikit-learn adds set_* methods
            continue
        if isinstance(value, str):
            yield f"{name}.{member} = {str(value)!r}"
        else:
            yield f"{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"


def interface():
    for module in MODULES:
        for name in sorted(module.__all__):
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                yield from describe_class(name, value)
            else:
                yield name + (signature(value) if callable(value) else "")
    for command, parser in build_parser()._actions[-1].choices.items():
        for action in parser._actions:
            yield f"$ lazycur {command} {' '.join(action.option_strings) or action.dest}"


def test_the_public_interface_is_the_recorded_one():
    assert list(interface()) == RECORD.read_text().splitlines()


def test_no_other_module_looks_public():
    found = {path.stem for path in Path(lc.__file__).parent.iterdir() if path.name != "py.typed"}
    public = {module.__name__.removeprefix("lazycur.") for module in MODULES[1:]}
    assert {name for name in found if not name.startswith("_")} == public


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in interface()))
