"""How the electrons respond to a potential: χ₀, the Dyson equation and ε∞."""
