const TOAST_MS = 15000;

export const HydraBudgeter = async ({ client, directory }) => {
  const roots = new Map();
  const refusals = new Map();
  let lastTold = "";

  // A subagent is a session of its own, and spends for the one at the top of its parents.
  async function rootOf(id) {
    if (!roots.has(id)) {
      const found = await client.session.get({ path: { id } }).catch(() => undefined);
      if (!found?.data) return id;
      roots.set(id, found.data.parentID ? await rootOf(found.data.parentID) : id);
    }
    return roots.get(id);
  }

  function tell(message) {
    if (message === lastTold) return;
    lastTold = message;
    client.tui.showToast({ body: { message, variant: "warning", duration: TOAST_MS } }).catch(() => {});
    // `opencode run` has no screen to show a toast on.
    if (process.argv.includes("run")) console.error(message);
  }

  async function hook(event, id, model) {
    const root = await rootOf(id);
    const answer = await run({
      hook_event_name: event,
      session_id: root,
      agent_id: root === id ? "" : id,
      cwd: directory,
      model,
    });
    if (answer.systemMessage) tell(answer.systemMessage);
    return answer;
  }

  return {
    "chat.message": async ({ sessionID }, { message, parts }) => {
      // A subagent's task, and the news that one has ended, are no prompts of the user's.
      if (parts.every((part) => part.synthetic) || (await rootOf(sessionID)) !== sessionID) return;
      lastTold = "";
      const model = message.model && `${message.model.providerID}/${message.model.modelID}`;
      refusals.set(sessionID, (await hook("chat.message", sessionID, model)).reason);
    },
    // This comes before every call, and only an error from here keeps the call from being made.
    "chat.params": async ({ sessionID }) => {
      const reason = refusals.get(sessionID) ?? (await hook("chat.params", sessionID)).stopReason;
      if (reason) throw new Error(reason);
    },
    event: async ({ event }) => {
      const id = event.properties?.sessionID ?? event.properties?.info?.id;
      const isTold = ["session.idle", "session.error"].includes(event.type);
      if (id && isTold && (await rootOf(id)) === id) await hook(event.type, id);
    },
  };
};
