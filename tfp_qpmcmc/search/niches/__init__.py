"""The niches of a component that the data hardly need: needles, and thin ridges."""
