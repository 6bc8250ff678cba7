"""TFP distributions as targets: their bijectors, their start and their data."""
