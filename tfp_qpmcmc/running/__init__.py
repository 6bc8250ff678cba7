"""What long runs share: compiled chunks, checkpoints, diagnostics and the count of their cost."""
