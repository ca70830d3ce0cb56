"""A Kafka client's settings, from a file and from options. No message here quotes a value."""

from pathlib import Path

from streamsketch._base.errors import SketchError

_REGISTRY = "schema.registry."
_REGISTRY_LOGIN = ("basic.auth.", "bearer.auth.")


def read_settings(file: str | None, pairs: list[str]) -> dict[str, str]:
    """Those of a properties file, and over them each KEY=VALUE."""
    entries = []
    if file is not None:
        try:
            lines = Path(file).read_text("utf-8-sig").split("\n")
        except UnicodeDecodeError:
            raise SketchError(f"{file} is not UTF-8 text. Save it as that.") from None
        entries = [
            (f"Line {number} of {file}", line)
            for number, line in enumerate(map(str.strip, lines), 1)
            if line and line[0] not in "#!"
        ]
    entries += [(f"--set number {number}", pair) for number, pair in enumerate(pairs, 1)]
    settings = {}
    for where, entry in entries:
        key, equals, value = map(str.strip, entry.partition("="))
        if not equals or len(key.split()) != 1:
            raise SketchError(f"{where} must have the form KEY=VALUE.")
        settings[key] = value
    return settings


def split_registry(settings: dict[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """The consumer's settings, and the schema registry's, which often share a file."""
    registry = {k: v for k, v in settings.items() if k.startswith((_REGISTRY, *_REGISTRY_LOGIN))}
    client = {key: value for key, value in settings.items() if key not in registry}
    # Java's client needs telling where the login is. Python's knows no such setting.
    registry.pop("basic.auth.credentials.source", None)
    return client, {key.removeprefix(_REGISTRY): value for key, value in registry.items()}
