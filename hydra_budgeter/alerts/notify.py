"""Sends the alert on stdin to its URL. As a process, apprise can be given a time limit."""

import json
import logging
import sys

import apprise

_TYPES = {
    "soft": apprise.NotifyType.WARNING,
    "hard": apprise.NotifyType.FAILURE,
    "cutoff": apprise.NotifyType.FAILURE,
    "pause": apprise.NotifyType.WARNING,
    "offline": apprise.NotifyType.FAILURE,
    "online": apprise.NotifyType.SUCCESS,
}

if __name__ == "__main__":
    # Apprise's messages can quote the URL, which holds a secret.
    logging.disable()
    alert, sender = json.load(sys.stdin), apprise.Apprise()
    if not sender.add(alert["url"]):
        sys.exit("apprise doesn't understand this URL.")
    labels = alert["member"] or alert["host"]
    title, kind = f"hydra-budgeter on {labels}: {alert['event']}", _TYPES.get(alert["event"])
    if not sender.notify(alert["message"], title, kind or apprise.NotifyType.INFO):
        sys.exit("The service did not take it.")
