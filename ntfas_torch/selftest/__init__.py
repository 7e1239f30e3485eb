"""What `ntfas-check` measures on a device: against theory, NumPy and the CPU."""
