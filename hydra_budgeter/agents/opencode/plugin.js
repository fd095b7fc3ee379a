const TOAST_MS = 15000;
const RENEWAL_MS = 1000;
const NOTICE_TEXT = "(The user was shown a notice. It needs no answer.)";

// A subagent is a session of its own, and spends for the one at the top of its parents.
// `find` gives what the agent knows of a session.
function rootFinder(find) {
  const roots = new Map();
  return async function rootOf(id) {
    if (!roots.has(id)) {
      const found = await find(id).catch(() => undefined);
      if (!found) return id;
      roots.set(id, found.parentID ? await rootOf(found.parentID) : id);
    }
    return roots.get(id);
  };
}

function runHook(event, root, id, cwd, model, options) {
  return run({ hook_event_name: event, session_id: root, agent_id: root === id ? "" : id, cwd, model }, options);
}

// For OpenCode 1 and Kilo.
async function server({ client, directory }) {
  const rootOf = rootFinder(async (id) => (await client.session.get({ path: { id } })).data);
  const prompts = new Map();
  const stops = new Map();
  let lastTold = "";

  function toast(message, duration) {
    client.tui.showToast({ body: { message, variant: "warning", duration } }).catch(() => {});
  }

  function tell(message, duration = TOAST_MS) {
    if (message === lastTold) return;
    lastTold = message;
    toast(message, duration);
    // A headless run has no screen to show a toast on.
    if (process.argv.includes("run")) console.error(message);
  }

  // A toast can't be taken back, so a short one is renewed for as long as the prompt waits.
  function tellWhileWaiting(why, verdict) {
    tell(why, 2 * RENEWAL_MS);
    const renewal = setInterval(() => toast(why, 2 * RENEWAL_MS), RENEWAL_MS);
    verdict.catch(() => {}).then(() => clearInterval(renewal));
  }

  const refusalOf = async (id) => (await prompts.get(id)?.verdict)?.reason;

  async function hook(event, id, model, options) {
    const answer = await runHook(event, await rootOf(id), id, directory, model, options);
    if (answer.systemMessage) tell(answer.systemMessage);
    return answer;
  }

  async function reasonAgainstCall(id, agent) {
    // A title shares its turn's fate. Kilo asks for it after the turn, and under an id of its own.
    if (agent === "title") {
      const titled = id.replace(/^title-/, "");
      return (await refusalOf(titled)) ?? stops.get(titled);
    }
    // Kilo makes up an id for a call that belongs to no session, as for a branch's name.
    if (!id.startsWith("ses")) return (await hook("idle.request", id)).reason;
    const refusal = await refusalOf(id);
    if (refusal) return refusal;
    stops.set(id, (await hook("chat.params", id)).stopReason);
    return stops.get(id);
  }

  return {
    "chat.message": async ({ sessionID }, { message, parts }) => {
      // A subagent's task, and the news that one has ended, are no prompts of the user's.
      if (parts.every((part) => part.synthetic) || (await rootOf(sessionID)) !== sessionID) return;
      lastTold = "";
      stops.delete(sessionID);
      const model = message.model && `${message.model.providerID}/${message.model.modelID}`;
      const ask = (options) => hook("chat.message", sessionID, model, options);
      prompts.set(sessionID, await judge(ask, tellWhileWaiting));
    },
    // This comes before every call, and only an error from here keeps the call from being made.
    "chat.params": async ({ sessionID, agent }) => {
      const reason = await reasonAgainstCall(sessionID, agent);
      if (reason) throw new Error(reason);
    },
    event: async ({ event }) => {
      const id = event.properties?.sessionID ?? event.properties?.info?.id;
      const isTold = ["session.idle", "session.error"].includes(event.type);
      if (!(id && isTold && (await rootOf(id)) === id)) return;
      prompts.get(id)?.withdraw();
      await hook(event.type, id);
    },
  };
}

// For OpenCode 2. One server may run the sessions of many screens, so all state is a session's.
async function setup({ session, model: models, tool, event, location }) {
  // OpenCode 1 and Kilo may call this too, with an early form of the interface.
  if (!session?.hook) return;
  const rootOf = rootFinder((sessionID) => session.get({ sessionID }));
  const states = new Map();

  function stateOf(id) {
    if (!states.has(id)) states.set(id, { untold: new Set(), ending: Promise.resolve() });
    return states.get(id);
  }

  async function hook(name, id, model, options) {
    const root = await rootOf(id);
    const answer = await runHook(name, root, id, location.directory, model && `${model.providerID}/${model.id}`, options);
    if (answer.systemMessage) stateOf(root).untold.add(answer.systemMessage);
    return answer;
  }

  async function modelOf(sessionID) {
    return (await session.get({ sessionID })).model ?? (await models.default()).data;
  }

  // A server can show its user only a message in the session. The screen shows its description, and
  // the model would get its text. It also causes a call, so it is added only when one is due anyway.
  async function tell(sessionID) {
    const { untold } = stateOf(sessionID);
    const description = [...untold].join("\n");
    untold.clear();
    if (description) await session.synthetic({ sessionID, text: NOTICE_TEXT, description, resume: false }).catch(() => {});
  }

  await session.hook("context", (request) => {
    request.messages = request.messages.filter((message) => message.content?.[0]?.text !== NOTICE_TEXT);
  });
  await tool.hook("execute.after", ({ sessionID }) => tell(sessionID));

  await session.hook("prompt", async ({ sessionID }) => {
    if ((await rootOf(sessionID)) !== sessionID) return;
    const state = stateOf(sessionID);
    await state.ending;
    const model = await modelOf(sessionID).catch(() => undefined);
    const ask = (options) => hook("chat.message", sessionID, model, options);
    state.prompt = await judge(ask, (why) => state.untold.add(why));
    if (!state.isInTurn) await tell(sessionID);
    state.isInTurn = true;
  });

  await session.hook("retry", ({ sessionID }) => {
    stateOf(sessionID).isRetrying = true;
  });

  // This comes before every request. An error from here ends the turn, and is shown to the user.
  await session.hook("model.request", async ({ sessionID, kind, model }) => {
    const state = stateOf(sessionID);
    await state.ending;
    // A title, a compaction and a second attempt have no row of their own to look for in the log.
    const isCall = kind === "primary" && !state.isRetrying;
    if (kind === "primary") Object.assign(state, { isInTurn: true, isRetrying: false });
    const refusal = state.isInTurn && (await state.prompt?.verdict)?.reason;
    if (refusal) throw new Error(refusal);
    const name = isCall ? "chat.params" : state.isInTurn ? "side.request" : "idle.request";
    const { stopReason, reason } = await hook(name, sessionID, isCall ? model : undefined);
    if (stopReason ?? reason) throw new Error(stopReason ?? reason);
  });

  async function endTurn(id, hasAnswer) {
    if ((await rootOf(id)) === id) await hook(hasAnswer ? "session.idle" : "session.error", id);
  }

  const leaving = new AbortController();
  (async () => {
    const types = ["succeeded", "failed", "interrupted"].map((outcome) => `session.execution.${outcome}`);
    for await (const { type, data } of event.subscribe({ types, signal: leaving.signal })) {
      // The events are those of the whole server, which has a plugin for each folder.
      const state = states.get(data?.sessionID);
      if (!(types.includes(type) && state?.isInTurn)) continue;
      Object.assign(state, { isInTurn: false, isRetrying: false });
      state.prompt?.withdraw();
      state.ending = endTurn(data.sessionID, type === types[0]);
    }
  })().catch(() => {});
  return () => leaving.abort();
}

// Early releases of OpenCode 1 call whatever is exported, and fail to start if that is no function.
const isVersion1 = process.execArgv.some((word) => /^--user-agent=opencode\/[01]\.\d/.test(word));
export default isVersion1 ? server : { id: "hydra-budgeter", server, setup };
