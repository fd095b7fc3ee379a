import { randomUUID } from "node:crypto";

// The adapter knows this as a prompt that no person has sent.
const OWN_PROMPT = "<extension>";
const PROMPT_OPENING_LENGTH = 32;

export default function (pi) {
  // Why the run that is about to start must make no call.
  let refusal;
  // The prompt of that run, while it waits for room.
  let waiting;
  let hasFailed = false;
  let lastNotice;

  function tell(ctx, message) {
    if (ctx.hasUI) ctx.ui.notify(message, "warning");
    else console.error(message);
  }

  async function hook(event, ctx, more, options) {
    const answer = await run({
      hook_event_name: event,
      session_id: ctx.sessionManager.getSessionId(),
      transcript_path: ctx.sessionManager.getSessionFile() ?? null,
      cwd: ctx.cwd,
      model: ctx.model && `${ctx.model.provider}/${ctx.model.id}`,
      ...more,
    }, options);
    // A hook that can't run says so each time, and once for each prompt is enough.
    if (answer.systemMessage && answer.systemMessage !== lastNotice) tell(ctx, answer.systemMessage);
    lastNotice = answer.systemMessage;
    return answer.reason ?? answer.stopReason;
  }

  const hasLog = (ctx) => Boolean(ctx.sessionManager.getSessionFile());

  async function countUnlogged(ctx, { usage, provider, model, responseModel }) {
    if (!usage || hasLog(ctx)) return;
    await hook("unlogged_response", ctx, {
      call_id: randomUUID(),
      answered_by: model && `${provider}/${responseModel ?? model}`,
      usage,
      cost: usage.cost?.total,
    });
  }

  async function refusalAfterWait(signal) {
    if (waiting) {
      if (signal?.aborted) waiting.withdraw();
      signal?.addEventListener("abort", waiting.withdraw);
      refusal = await waiting.verdict;
      waiting = undefined;
    }
    return refusal;
  }

  async function gateSummary(ctx) {
    const reason = await hook("side_call", ctx);
    if (!reason) return;
    tell(ctx, reason);
    return { cancel: true };
  }

  pi.on("session_start", async (_, ctx) => {
    await hook("session_start", ctx);
  });
  pi.on("session_shutdown", async (event, ctx) => {
    if (event.reason !== "reload") await hook("session_shutdown", ctx);
  });

  pi.on("input", async (event, ctx) => {
    lastNotice = undefined;
    const prompt = event.source === "extension" ? OWN_PROMPT : event.text.slice(0, PROMPT_OPENING_LENGTH);
    const ask = (options) => hook("input", ctx, { prompt }, options);
    const judged = await judge(ask, (why) => tell(ctx, why));
    waiting = judged.hasWaited ? judged : undefined;
    const reason = waiting ? undefined : await judged.verdict;
    // A program that drives pi, such as pi-acp, waits for a run to end, and a handled prompt starts
    // none. So only a screen's prompt, or one for a running turn, is dropped. Others are aborted.
    if (reason && (ctx.mode === "tui" || event.streamingBehavior)) {
      tell(ctx, reason);
      return { action: "handled" };
    }
    refusal = reason;
  });

  // An extension can also start a run with a message of its own, which is no input.
  pi.on("before_agent_start", async (event, ctx) => {
    if (event.messageType === "custom") refusal = await hook("input", ctx, { prompt: OWN_PROMPT });
  });

  // What pi calls a turn is one call, with its tools.
  pi.on("turn_start", async (_, ctx) => {
    await refusalAfterWait(ctx.signal);
    if (ctx.signal?.aborted) return;
    const reason = refusal ?? (await hook(hasLog(ctx) ? "turn_start" : "unlogged_request", ctx));
    if (reason) {
      tell(ctx, reason);
      ctx.abort();
    }
  });

  pi.on("message_end", ({ message }, ctx) => countUnlogged(ctx, message));
  pi.on("session_compact", ({ compactionEntry }, ctx) => countUnlogged(ctx, compactionEntry));

  pi.on("turn_end", ({ message }) => {
    hasFailed = ["error", "aborted"].includes(message.stopReason);
  });

  pi.on("agent_settled", async (event, ctx) => {
    const wasRefused = refusal;
    refusal = undefined;
    if (!wasRefused) await hook(event.aborted || hasFailed ? "interrupted" : "answered", ctx);
  });

  pi.on("session_before_compact", async (event, ctx) => {
    if (event.reason === "manual") return gateSummary(ctx);
    // pi may compact the context by itself before a prompt's first call.
    if (await refusalAfterWait(event.signal)) return { cancel: true };
  });

  pi.on("session_before_tree", ({ preparation }, ctx) => {
    if (preparation.userWantsSummary) return gateSummary(ctx);
  });

  // pi pays to keep its provider's cache, which is of no use to a session that can't go on.
  pi.on("cache_warming_decision", async (event, ctx) => {
    if (event.action === "warm" && (await hook("side_call", ctx))) return { action: "stop" };
  });
}
