import sys

import typer

from hydra_budgeter.home import Home

EX_CONFIG = 78
"""Tells hydra not to start this process again."""


def command() -> None:
    """Run as hydra's transformer; hydra starts this itself."""
    from hydra_budgeter.hydra.endpoint import Endpoint

    endpoint = Endpoint.from_environment()
    if not endpoint.token:
        print(
            "budgeter: HYDRA_ACP_TOKEN is not set, because hydra did not start this process. "
            "Register it with `budgeter setup`, or with `hydra-acp transformers add "
            "hydra-acp-budgeter` and an entry in defaultTransformers.",
            file=sys.stderr,
        )
        raise typer.Exit(EX_CONFIG)
    from hydra_budgeter.hydra import transformer

    transformer.run(Home.find(), endpoint)
