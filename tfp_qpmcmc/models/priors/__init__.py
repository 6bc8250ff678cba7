"""Priors: the kinds that users give, and the one form in which the search gets them."""
