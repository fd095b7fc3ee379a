// hydra-budgeter's plugin. `budgeter setup --terminal` writes this file, and `--remove` deletes it.
// This agent has no hooks, so the plugin runs the budgeter's hook command at the same moments.
import { execFile } from "node:child_process";

const COMMAND = [];
const TIMEOUT_SECONDS = 30;
const PROMPT_TIMEOUT_SECONDS = 7 * 24 * 3600;
// The hook writes this to its stderr, before the reason why a prompt waits.
const WAITING_MARK = "waiting: ";
const WITHDRAWN = "budgeter: This prompt was waiting for room, and is withdrawn.";

// Gives the hook's answer: any of `systemMessage`, `reason` and `stopReason`. It never rejects.
function run(input, { seconds = TIMEOUT_SECONDS, signal, onWaiting } = {}) {
  let isWaiting = false;
  function failed(error) {
    if (isWaiting) return { reason: WITHDRAWN };
    return {
      systemMessage: `budgeter: This session is unguarded, as its hook did not run (${error.code ?? error.message}). If the budgeter is uninstalled, remove this plugin.`,
    };
  }
  return new Promise((resolve) => {
    const words = [...COMMAND.slice(1), "--timeout", String(seconds)];
    const child = execFile(COMMAND[0], words, { timeout: seconds * 1000, signal }, (error, output) => {
      try {
        resolve(error ? failed(error) : JSON.parse(output || "{}"));
      } catch (fault) {
        resolve(failed(fault));
      }
    });
    child.stderr.on("data", (text) => {
      if (!(onWaiting && String(text).startsWith(WAITING_MARK))) return;
      isWaiting = true;
      onWaiting(String(text).slice(WAITING_MARK.length).trim());
    });
    child.stdin.on("error", () => {});
    child.stdin.end(JSON.stringify(input));
  }).catch(failed);
}

// Runs a prompt's hook, by way of `ask`, which is given the options for `run`. It returns once the
// prompt is decided or has begun to wait. An agent can be interrupted only during a turn, so a
// waiting prompt is let into one, whose first call must await `verdict`.
function judge(ask, onWaiting) {
  const withdrawal = new AbortController();
  return new Promise((resolve) => {
    const verdict = ask({
      seconds: PROMPT_TIMEOUT_SECONDS,
      signal: withdrawal.signal,
      onWaiting(why) {
        onWaiting(why, verdict);
        resolve({ verdict, withdraw: () => withdrawal.abort(), hasWaited: true });
      },
    });
    const decided = () => resolve({ verdict, withdraw() {} });
    verdict.then(decided, decided);
  });
}
