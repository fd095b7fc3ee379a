"""`doctor`: checks that each give findings, and a verdict on what is protected.

`examination` runs the checks. `verdict` works out, for each way of running an agent, whether a
guard is there and which limits bind it. `wording` puts that into words.
"""
