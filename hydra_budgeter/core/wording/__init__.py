"""What users are told about limits, and about spend that could not be counted.

The invariant: a `Message` keeps its fact apart from its advice, so no code takes a sentence apart.
For example, a refusal's fact is "Budget exceeded: spent $6.00 ≥ $5.00 hard limit." If the agent
then starts a turn by itself, the cut-off puts "Turn cut off." before that same fact.
"""
