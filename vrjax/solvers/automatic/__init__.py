"""What `auto` does outside `jit`, where it can look at a result and try again."""
