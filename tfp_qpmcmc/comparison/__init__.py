"""`compare`: quantum against classical samplers, on the user's target."""
