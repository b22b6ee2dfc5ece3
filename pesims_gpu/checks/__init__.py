"""The warnings: what a stack shows of the ways in which it breaks a method's assumptions."""
