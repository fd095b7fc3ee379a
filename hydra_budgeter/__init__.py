"""A spending guard for coding agents, and its budgets as a library: see docs/library.md."""

from hydra_budgeter.version import __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hydra_budgeter.library.agent_session import AgentSession, Answer, ask
    from hydra_budgeter.library.amounts import (
        AgentCost,
        AgentError,
        BudgetExceededError,
        CostSnapshot,
    )
    from hydra_budgeter.library.budget import Budget
    from hydra_budgeter.library.rates import Rates, TokenKind, Usage
    from hydra_budgeter.library.token_budget import Allocation, TokenBudget
    from hydra_budgeter.library.tracker import (
        CostPool,
        CostProjection,
        CostTracker,
    )
else:

    def __getattr__(name):
        """Each class is imported when it is first asked for, so the commands don't pay for any."""
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = __import__(f"{__name__}.library.{_MODULES[name]}", fromlist=[name])
        globals()[name] = getattr(module, name)
        return globals()[name]

    def __dir__():
        return sorted({*globals(), *__all__})


_MODULES = {
    **dict.fromkeys(("AgentSession", "Answer", "ask"), "agent_session"),
    **dict.fromkeys(("AgentCost", "AgentError", "BudgetExceededError", "CostSnapshot"), "amounts"),
    "Budget": "budget",
    **dict.fromkeys(("Rates", "TokenKind", "Usage"), "rates"),
    **dict.fromkeys(("Allocation", "TokenBudget"), "token_budget"),
    **dict.fromkeys(("CostPool", "CostProjection", "CostTracker"), "tracker"),
}

__all__ = [
    "AgentCost",
    "AgentError",
    "AgentSession",
    "Allocation",
    "Answer",
    "Budget",
    "BudgetExceededError",
    "CostPool",
    "CostProjection",
    "CostSnapshot",
    "CostTracker",
    "Rates",
    "TokenBudget",
    "TokenKind",
    "Usage",
    "__version__",
    "ask",
]
