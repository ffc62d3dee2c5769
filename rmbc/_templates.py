"""The Jinja environment of every report. The page and its style are in `rmbc/templates`."""

import jinja2


def environment(*packages: str) -> jinja2.Environment:
    """Return an environment with the shared templates and these packages'. It escapes HTML."""
    return jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in (*packages, "rmbc")]),
        autoescape=jinja2.select_autoescape(["html"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
