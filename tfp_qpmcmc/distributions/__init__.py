"""What is known of TFP's distributions: their families, supports and true densities."""
