// hydra-budgeter's plugin. `budgeter setup --terminal` writes this file, and `--remove` deletes it.
// This agent has no hooks, so the plugin runs the budgeter's hook command at the same moments.
import { execFile } from "node:child_process";

const COMMAND = [];
const TIMEOUT_MS = 30000;

// Gives the hook's answer: any of `systemMessage`, `reason` and `stopReason`. It never rejects.
function run(input) {
  const unguarded = (error) => ({
    systemMessage: `budgeter: This session is unguarded, as its hook did not run (${error.code ?? error.message}). If the budgeter is uninstalled, remove this plugin.`,
  });
  return new Promise((resolve) => {
    const child = execFile(COMMAND[0], COMMAND.slice(1), { timeout: TIMEOUT_MS }, (error, output) => {
      try {
        resolve(error ? unguarded(error) : JSON.parse(output || "{}"));
      } catch (fault) {
        resolve(unguarded(fault));
      }
    });
    child.stdin.on("error", () => {});
    child.stdin.end(JSON.stringify(input));
  }).catch(unguarded);
}
