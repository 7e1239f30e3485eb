"""Training unrolled receivers through Lightning."""
