"""`sample`, which wires the other packages together."""
