"""Deciding what the epitome holds and how blocks use it: grow, choose, refit and pack."""
