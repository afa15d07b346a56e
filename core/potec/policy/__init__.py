"""The served policy, which is the one source of decisions and propensities.

A request goes through `served`, which runs the model (`runtime`) and finds the eligible actions: an `action_index`
of the catalogue, of candidates, or of what a filter lets through. `first_stage` gives the distribution over clusters,
and `choice` the action and its propensity. Before there is a model, `uniform` decides.
"""
