"""Writing files so that a failure or a signal leaves no half-written one."""
