"""Faults put into a drive on purpose, and the campaign that runs convoys through them."""
