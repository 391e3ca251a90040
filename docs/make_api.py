"""Write docs/api.md from the docstrings. Run it with `make api`."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import jaxpoly as jp

_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Warns|Example):\n", re.MULTILINE)


def _signature(member: Any) -> str:
    """Without annotations, whose spelling changes with the version of Python."""
    if isinstance(member, property) or member is jp.Marginal or member in (jp.Estimate, jp.Report):
        return ""
    if inspect.isclass(member) and issubclass(member, Exception | Warning):
        return ""
    function = member.__init__ if inspect.isclass(member) else member
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def _markdown(member: Any) -> str:
    opening, *rest = _SECTION.split(inspect.getdoc(member) or "")
    parts = [opening.strip()]
    for title, indented in zip(rest[::2], rest[1::2], strict=True):
        body = textwrap.dedent(indented).strip()
        if title == "Example":
            parts.append(f"```pycon\n{body}\n```")
        else:
            listed = re.sub(r"^(\**\w+):", r"- `\1`:", body, flags=re.MULTILINE)
            parts.append(f"**{title}**\n\n{listed}")
    return "\n\n".join(parts)


def _entries(owner: Any, names: list[str], prefix: str) -> list[str]:
    entries = []
    for name in sorted(names, key=str.lower):
        member = getattr(owner, name)
        if inspect.ismodule(member):
            continue
        entries.append(f"### `{prefix}{name}{_signature(member)}`\n\n{_markdown(member)}")
        if member in (jp.Marginal, jp.RandomVector, jp.Report):
            own = [
                key
                for key, value in vars(member).items()
                if key[0] != "_" and (callable(value) or isinstance(value, property))
            ]
            entries += ["#" + entry for entry in _entries(member, own, f"{name}.")]
    return entries


def reference() -> str:
    parts = ["# API reference", "Made from the docstrings by `make api`."]
    for module, prefix in ((jp, ""), (jp.families, "families."), (jp.plot, "plot.")):
        parts += [f"## {module.__name__}", *_entries(module, module.__all__, prefix)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
