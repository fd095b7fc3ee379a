import sys

PRICES = "[price:claude-*]\nINPUT=1000\nOUTPUT=1000\nCACHE_READ=0\n"


def puppet(editor, *arguments, proxy="wrap", name="claude", cwd="", version=1):
    """An agent that says whatever the test puts in a `say` notification."""
    script = "import json, sys\nfor line in sys.stdin:\n"
    script += " print(json.dumps(json.loads(line).get('params', {}).get('say', {})), flush=True)"
    wrap = editor(proxy, *arguments, agent=[sys.executable, "-c", script])
    wrap.say = lambda message: wrap.write({"method": "say", "params": {"say": message}})
    wrap.use = lambda session="s", **fields: wrap.say(
        {
            "method": "session/update",
            "params": {"sessionId": session, "update": {"sessionUpdate": "usage_update", **fields}},
        }
    )
    wrap.answer = lambda number, **result: (
        wrap.say({"id": number, "result": result}),
        wrap.result(number),
    )
    info = {"agentInfo" if version == 1 else "info": {"name": name}}
    wrap.answer(wrap.send("initialize", {}), protocolVersion=version, **info)
    wrap.answer(
        wrap.send("session/new", {"cwd": cwd}), sessionId="s", models={"currentModelId": "claude-x"}
    )
    wrap.session = "s"
    return wrap
