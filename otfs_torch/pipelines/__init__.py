"""`receive` and `sense` as plain functions, with neither Hydra nor printing. The commands call them."""
