"""Stages on sparse data whose steps cost the nonzeros of their rows, not the number of features.

A coefficient that a step's rows do not touch moves by a known rule. So it is left alone, and
brought up to date in closed form when a row next needs it, and at the end of the stage.
"""
