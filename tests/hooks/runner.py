"""Stands for an agent's process: it runs each hook that it is handed, as a child of its own."""

import json
import subprocess
import sys
import threading

printing = threading.Lock()


def run(number, command, text, variables):
    done = subprocess.run(
        command, shell=True, input=text, capture_output=True, text=True, env=variables
    )
    with printing:
        print(json.dumps([number, done.returncode, done.stdout, done.stderr]), flush=True)


for line in sys.stdin:
    threading.Thread(target=run, args=json.loads(line), daemon=True).start()
