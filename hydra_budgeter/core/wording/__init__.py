"""What users are told about limits, and about spend that could not be counted.

The invariant: a `Message` keeps its fact apart from its advice, so no code takes a sentence apart.
For example, a refusal shows "Budget exceeded: spent $6.00 ≥ $5.00 hard limit." and then how to lift
the limit. A turn that is cut off for the same reason puts "Turn cut off." before that same fact.
"""
