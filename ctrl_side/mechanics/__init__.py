"""All that knows M, G, K and H. It hands the other layers a plain system and a plain start.

The model: mechanism, parsing, replacing, orders, rolling, continuous, state_space.
Imprecise data: precision lists the steps, of which the larger are in mass_rank, constraint_rank
    and rigid_modes.
Sampling: schemes, sampling, differences, hold; series for what lies in series.
Initial conditions: initial_conditions states the rule, and jumps finds what changes at once.
    move_start is for runs that follow a move.
Modes: modes, undamped_modes, truncation, scaled; substructure keeps coordinates physical.
    mode_selection finds the fewest modes for an error, which truncation_error measures.
    mode_plot draws them.
Control design: design_support.
"""
