"""All that knows a device, a JAX release or an XLA option."""
