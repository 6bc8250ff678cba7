"""Python functions as targets, and the pools that evaluate them."""
