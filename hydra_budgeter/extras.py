"""Says how to install an optional part, in the way that the budgeter itself was installed."""

import json
import re
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path

PACKAGE = "hydra-budgeter"
MODULES = {"team": "redis", "notify": "apprise", "metrics": "prometheus_client", "acp": "acp"}
"""For each extra, the module that it brings."""


def is_installed(extra: str) -> bool:
    """Also finds one that was installed after the guard started, as its folder has changed."""
    return find_spec(MODULES[extra]) is not None


def require(extra: str) -> None:
    """For a setting's parser, which raises ValueError with the fix."""
    if not is_installed(extra):
        raise ValueError(lack_of(extra))


def lack_of(extra: str) -> str:
    return f'this needs the extra "{extra}". Install it with `{shlex.join(_command(extra))}`'


def _command(extra: str) -> list[str]:
    """Neither pipx's environments nor uv's have a pip of their own."""
    prefix = Path(sys.prefix)
    if (prefix / "pipx_metadata.json").exists():
        return ["pipx", "inject", prefix.name, *_requirements(extra)]
    if (prefix / "uv-receipt.toml").exists():
        # uv makes a tool's environment anew, with only the extras that it is told of.
        extras = ",".join(each for each in MODULES if each == extra or is_installed(each))
        return ["uv", "tool", "install", f"{PACKAGE}[{extras}]{_source()}"]
    if find_spec("pip") is None:
        return ["uv", "pip", "install", "--python", sys.executable, *_requirements(extra)]
    return [sys.executable, "-m", "pip", "install", f"{PACKAGE}[{extra}]"]


def _requirements(extra: str) -> list[str]:
    from importlib import metadata

    marked = (each.partition(";") for each in metadata.requires(PACKAGE) or ())
    return [name.strip() for name, _, marker in marked if re.search(f"['\"]{extra}['\"]", marker)]


def _source() -> str:
    """Where it was installed from, as the end of a requirement. Empty for a package index."""
    from importlib import metadata

    origin = json.loads(metadata.distribution(PACKAGE).read_text("direct_url.json") or "{}")
    if control := origin.get("vcs_info"):
        revision = control.get("requested_revision")
        return f" @ {control['vcs']}+{origin['url']}{f'@{revision}' if revision else ''}"
    return f" @ {origin['url']}" if origin else ""
