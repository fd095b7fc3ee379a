from hydra_budgeter.cli import main

main()
