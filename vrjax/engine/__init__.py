"""What runs a method: its plan, the compiled loop, the monitor and checkpoints."""
