import os
import subprocess

from tests.support import program, until

SHOWING_EXIT_CODE = ["sh", "-c", 'trap : INT; "$@"; echo "exit code $?"; exec cat', "sh"]
"""On a busy machine, tmux may miss a command's end and never learn its exit code."""


class Terminal:
    """A command in a tmux server of its own. The window stays when the command has ended."""

    def __init__(self, folder, command, columns=100, lines=30):
        self.folder = folder
        size = "-x", str(columns), "-y", str(lines)
        self.tmux("-f", os.devnull, "new-session", "-d", *size, *SHOWING_EXIT_CODE, *command)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.tmux("kill-server")

    def tmux(self, *arguments):
        # A socket's path may be only about a hundred bytes, so it is relative.
        command = [program("tmux"), "-u", "-S", "tmux.socket", *arguments]
        # pytest's workers have a size in their environment, which would beat the window's.
        variables = os.environ | {"TMUX": "", "LANG": "C.UTF-8", "COLUMNS": "", "LINES": ""}
        return subprocess.check_output(command, cwd=self.folder, env=variables, text=True)

    def screen(self, *flags):
        return self.tmux("capture-pane", "-p", *flags)

    async def shows(self, *texts):
        """The first screen that has them all."""

        def look():
            screen = self.screen()
            return all(text in screen for text in texts) and screen

        try:
            return await until(look)
        except TimeoutError:
            raise AssertionError(f"{texts} not in:\n{self.screen()}") from None
