"""Fitting regions to the outcomes, in two ways that share one `Evidence.merit` and one choice of conditions.

- `outlines` moves the sides of convex `shapes`, looking only at the people in their `vicinity`. `restructuring` tries
  other starts and numbers of regions, with proposals from `pairs` and `further`.
- `zones` joins the user's own zones, whole.
"""
