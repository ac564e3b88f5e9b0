"""Options and netting sets, valued from a model's future states with no nested simulation."""
