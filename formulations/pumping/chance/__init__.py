"""What is random in a pumping case, and the chance constraints as margins or on a sample."""
