"""Links of an optax chain that take the noise out of a minibatch gradient."""
