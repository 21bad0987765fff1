"""A fleet's authority, keys and certificates, and the register of who holds them."""
