"""The page of a public name, from its signature and its docstring.

mkdocstrings reads neither the fields of an Equinox module as its arguments, nor one entry for several arguments.
"""

import dataclasses
import inspect
import operator
import re
import textwrap
from typing import Any

import jaxneuro as jn

PUBLIC = [name for name in jn.__all__ if name != "plot" and name[0] != "_"] + [f"plot.{own}" for own in jn.plot.__all__]
_TITLES = {"Args": "Arguments"}


def sections(docstring: str) -> dict[str, str]:
    """The opening text is under "", and the example under "Example"."""
    text, prompt, example = docstring.partition(">>> ")
    opening, *rest = re.split(r"^(Args|Attributes|Returns|Raises):\n", text, flags=re.M)
    found = {"": opening} | {title: textwrap.dedent(body) for title, body in zip(rest[::2], rest[1::2], strict=True)}
    return found | ({"Example": prompt + example} if example else {})


def entries(section: str) -> dict[str, str]:
    return {
        names: " ".join(text.split()) for names, text in re.findall(r"^(\S[^:\n]*): (.*(?:\n +.*)*)", section, re.M)
    }


def arguments(thing: Any) -> dict[str, str]:
    """Each with its default as text, which is empty if it has none."""
    if inspect.isclass(thing) and not inspect.isfunction(thing.__init__) and not issubclass(thing, tuple):
        return {}
    made = inspect.isclass(thing) and not issubclass(thing, tuple)
    found = list(inspect.signature(thing.__init__ if made else thing).parameters.values())[made:]
    return {own.name: _default(own.default) for own in found if own.name[0] != "_"}


def _default(value: Any) -> str:
    if value is inspect.Parameter.empty:
        return ""
    if isinstance(value, jn.Free):
        return f"Free({value.low:g}, {value.high:g})"
    return "..." if value is dataclasses.MISSING or repr(value).startswith("<") else repr(value)


def page_for(name: str) -> str:
    thing = operator.attrgetter(name)(jn)
    found = sections(re.sub(r"([Aa]s in|[Aa]s for|esult of) `(?:jaxneuro\.)?(\w+)`", _as_link, inspect.getdoc(thing)))
    lines = [f"# jn.{name}", "", found.pop("").strip(), ""]
    defaults = arguments(thing) if "Args" in found else {}
    for title, body in found.items():
        lines += [f"## {_TITLES.get(title, title)}", ""]
        if title == "Example":
            lines += ["```pycon", re.sub(r" +# doctest.*", "", body), "```"]
        elif title == "Returns":
            lines.append(body)
        else:
            lines += [f"- {_named(names, defaults)}: {text}" for names, text in entries(body).items()]
        lines.append("")
    if name == "Network":
        lines += ["Its other fields are in the [table of constants](../attractor.md#constants).", ""]
    return "\n".join(lines + _methods(thing))


def _as_link(found: re.Match) -> str:
    """A plain word such as `fit` is linked only if it is written in full."""
    return f"{found[1]} `jn.{found[2]}`" if found[2] in PUBLIC else found[0]


def _named(names: str, defaults: dict[str, str]) -> str:
    return ", ".join(f"**{own}**" + f" = `{defaults.get(own)}`" * bool(defaults.get(own)) for own in names.split(", "))


def _methods(thing: Any) -> list[str]:
    lines = []
    for name, member in vars(thing).items() if inspect.isclass(thing) else ():
        is_method = inspect.isroutine(member) or isinstance(member, classmethod)
        if name[0] != "_" and (is_method or isinstance(member, property)) and (own := getattr(thing, name)).__doc__:
            call = f"({', '.join(key for key in arguments(own) if key != 'self')})" if is_method else ""
            lines.append(f"- **{name}{call}**: {' '.join(own.__doc__.partition('>>>')[0].split())}")
    return ["## Methods and properties", "", *lines] if lines else []
