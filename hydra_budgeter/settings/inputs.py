"""What a process's settings depend on, beside the text of budgeter.conf."""

import re
from contextlib import suppress

from hydra_budgeter.home import Home


def of_process(home: Home) -> tuple[object, ...]:
    """Two processes for which this is the same have the same settings."""
    names = {"HOME", "TZ", *(name for name in home.environment if "HYDRA_ACP_BUDGETER_" in name)}
    with suppress(OSError):
        # Opening a pipe would wait for ever.
        text = home.conf.read_text(errors="replace") if home.conf.is_file() else ""
        names.update(re.findall(r"\$\{?(\w+)", text))
    return home.conf, sorted(each for each in home.environment.items() if each[0] in names)
