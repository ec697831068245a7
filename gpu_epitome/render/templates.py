"""The shaders, the runtime's parts and the viewer's page, which lie in this package as text and as Jinja templates."""

from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jinja2 import Environment


@cache
def _environment() -> "Environment":
    import jinja2  # only here, since reading an export needs no template

    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(__package__, folder) for folder in ("shaders", "viewer/web")]),
        autoescape=jinja2.select_autoescape(["html"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment


def rendered(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


def source_text(path: str) -> str:
    """A file that is no template, by its path in this package."""
    return files(__package__).joinpath(path).read_text("utf-8")
