"""Policies for gymnasium's control tasks, learnt from returns alone."""
