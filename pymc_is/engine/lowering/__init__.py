"""From a PyTensor graph to nodes. `graph` walks it, and the other files hold the rules."""
