"""The receiver's folder: the plan, the stage, the commit, and what is deleted."""
