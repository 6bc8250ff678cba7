"""From a model to an answer in one call: warm-up, chunks, devices and summaries."""
