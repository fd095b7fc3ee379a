"""Turns a session's events into effects: what to refuse, to warn of, and to cut off.

The invariant: money is held only by a turn, and every turn ends, by its prompt's answer or by
falling silent. So no front end can leave a hold behind. For example, with STRICT=true and HARD=5:

    event               state      effects
    PromptArrived       RUNNING    none, which admits the prompt
    CallsLogged, $3     RUNNING
    CallsLogged, $3     CUT_OFF    Warn, CutOff
    TurnEnded           IDLE
    PromptArrived       IDLE       Refuse

`Sessions` hands each event to its `Session`. That has `metering` count the spend, `LimitChecks`
compare it with the budgets, and the `Machine` start, cut off or end the turn.
"""
